//! Holding async code at a known point.

use tokio::sync::watch;

/// Closed at first. Its clones are the same gate.
#[derive(Clone, Default)]
pub struct Gate(watch::Sender<State>);

#[derive(Default)]
struct State {
    is_open: bool,
    arrivals: usize,
}

impl Gate {
    /// Waits until the gate is open.
    pub async fn pass(&self) {
        self.0.send_modify(|state| state.arrivals += 1);
        self.until(|state| state.is_open).await;
    }

    pub fn open(&self) {
        self.0.send_modify(|state| state.is_open = true);
    }

    /// Waits until `pass` has been called `count` times.
    pub async fn reached_by(&self, count: usize) {
        self.until(|state| state.arrivals >= count).await;
    }

    async fn until(&self, condition: impl FnMut(&State) -> bool) {
        self.0.subscribe().wait_for(condition).await.unwrap();
    }
}
