//! Starting and stopping the HTTP server, and counting what it answers.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use axum::{Router, middleware};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::tally::Tally;

/// How long requests under way get to finish, once the server is told to stop.
const GRACE: Duration = Duration::from_secs(2);

pub struct Server {
    address: SocketAddr,
    tally: Arc<Mutex<Tally>>,
    stop: oneshot::Sender<()>,
    task: JoinHandle<io::Result<()>>,
}

impl Server {
    /// Serves `routes` on a free loopback port.
    pub async fn start(routes: Router) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let tally = Arc::default();
        let counter = middleware::map_response_with_state(Arc::clone(&tally), count);
        let (stop, told_to_stop) = oneshot::channel();
        let serving = axum::serve(listener, routes.layer(counter))
            .with_graceful_shutdown(async { told_to_stop.await.unwrap_or_default() });
        Ok(Self {
            address,
            tally,
            stop,
            task: tokio::spawn(serving.into_future()),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The requests answered since the last call. An error is an answer with a 5xx status.
    pub fn take_tally(&self) -> Tally {
        std::mem::take(&mut self.tally.lock().expect("counting does not panic"))
    }

    pub async fn stop(self) -> io::Result<()> {
        drop(self.stop);
        match tokio::time::timeout(GRACE, self.task).await {
            Ok(served) => served?,
            // A client that never finishes its request must not keep the process alive.
            Err(_) => Ok(()),
        }
    }
}

async fn count(tally: State<Arc<Mutex<Tally>>>, response: Response) -> Response {
    let failed = response.status().is_server_error();
    tally.lock().expect("counting does not panic").count(failed);
    response
}
