//! A real SQLite table as a loader and a writer, with seeded delays and faults.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard};

use larder::{AsyncBulkCacheLoader, Batch, BoxError, CacheWriter, async_trait};
use rusqlite::Connection;

use crate::support::Gate;

pub type Id = i64;
/// The table's constraint rejects a negative one.
pub type Balance = i64;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The transaction is rolled back, and the call fails.
    Rollback,
    /// The transaction commits, and the call fails as if it had not.
    LostReply,
    PanicAfterCommit,
}

/// What happened to the writer's calls.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub calls: usize,
    pub faults: usize,
    /// Calls in which the constraint rejected some rows and not all.
    pub partial_batches: usize,
    /// Keys that were in two calls at once.
    pub overlaps: usize,
}

/// Its clones are the same database.
#[derive(Clone)]
pub struct Database(Arc<Mutex<State>>);

struct State {
    connection: Connection,
    random: fastrand::Rng,
    /// One call in eight meets one of these.
    faults: &'static [Fault],
    being_written: HashSet<Id>,
    gate: Option<(Id, Gate)>,
    counts: Counts,
}

impl Database {
    pub fn new(seed: u64, faults: &'static [Fault]) -> Self {
        let connection = Connection::open_in_memory().unwrap();
        let schema = "CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance CHECK (balance >= 0))";
        connection.execute_batch(schema).unwrap();
        Self(Arc::new(Mutex::new(State {
            connection,
            random: fastrand::Rng::with_seed(seed),
            faults,
            being_written: HashSet::new(),
            gate: None,
            counts: Counts::default(),
        })))
    }

    pub fn rows(&self) -> BTreeMap<Id, Balance> {
        let state = self.state();
        let select = state.connection.prepare_cached("SELECT * FROM accounts");
        let mut select = select.unwrap();
        let rows = select.query_map([], |row| row.try_into()).unwrap();
        rows.map(Result::<(Id, Balance), _>::unwrap).collect()
    }

    pub fn counts(&self) -> Counts {
        self.state().counts
    }

    /// Holds the next call that has `id`, before it begins its transaction.
    pub fn hold(&self, id: Id) -> Gate {
        self.state().gate.insert((id, Gate::default())).1.clone()
    }

    /// Lets other tasks run, for a seeded number of turns.
    pub async fn dawdle(&self) {
        let turns = self.state().random.u8(..6);
        for _ in 0..turns {
            tokio::task::yield_now().await;
        }
    }

    /// One transaction. It leaves in `changes` those that failed, where `None` is a delete.
    async fn change(&self, changes: &mut Vec<(Id, Option<Balance>)>) -> Result<(), BoxError> {
        let ids: Vec<Id> = changes.iter().map(|&(id, _)| id).collect();
        let (fault, gate) = self.state().begin_call(&ids);
        if let Some(gate) = gate {
            gate.pass().await;
        }
        self.dawdle().await;
        let transacted = self.state().transact(changes, fault);
        self.dawdle().await;
        self.state().being_written.retain(|id| !ids.contains(id));

        let (rejected, outcome) = transacted?;
        match fault {
            Some(Fault::Rollback | Fault::LostReply) => Err("the connection broke".into()),
            // Unlike `panic!`, this prints nothing.
            Some(Fault::PanicAfterCommit) => std::panic::resume_unwind(Box::new("injected")),
            None => {
                changes.retain(|(id, _)| rejected.contains(id));
                Ok(outcome?)
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

impl State {
    fn begin_call(&mut self, ids: &[Id]) -> (Option<Fault>, Option<Gate>) {
        for &id in ids {
            self.counts.overlaps += usize::from(!self.being_written.insert(id));
        }
        let fault = self.random.choice(self.faults).copied();
        let fault = fault.filter(|_| self.random.u8(..8) == 0);
        self.counts.calls += 1;
        self.counts.faults += usize::from(fault.is_some());
        let held = self.gate.take_if(|(id, _)| ids.contains(id));
        (fault, held.map(|(_, gate)| gate))
    }

    /// Returns the rows that were rejected, and the error of the first.
    fn transact(
        &mut self,
        changes: &[(Id, Option<Balance>)],
        fault: Option<Fault>,
    ) -> rusqlite::Result<(Vec<Id>, rusqlite::Result<()>)> {
        let transaction = self.connection.transaction()?;
        let (mut rejected, mut outcome) = (Vec::new(), Ok(()));
        for &(id, balance) in changes {
            let executed = match balance {
                Some(balance) => transaction
                    .prepare_cached("INSERT OR REPLACE INTO accounts VALUES (?, ?)")?
                    .execute((id, balance)),
                None => transaction
                    .prepare_cached("DELETE FROM accounts WHERE id = ?")?
                    .execute([id]),
            };
            rejected.extend(executed.is_err().then_some(id));
            outcome = outcome.and(executed.map(drop));
        }
        match fault {
            Some(Fault::Rollback) => transaction.rollback()?,
            _ => transaction.commit()?,
        }
        self.counts.partial_batches += usize::from((1..changes.len()).contains(&rejected.len()));
        Ok((rejected, outcome))
    }
}

#[async_trait]
impl CacheWriter<Id, Balance> for Database {
    async fn write(&self, id: &Id, balance: &Balance) -> Result<(), BoxError> {
        self.change(&mut vec![(*id, Some(*balance))]).await
    }

    async fn delete(&self, id: &Id) -> Result<(), BoxError> {
        self.change(&mut vec![(*id, None)]).await
    }

    async fn write_all(&self, entries: &mut Vec<(Id, Balance)>) -> Result<(), BoxError> {
        let mut changes = entries.iter().map(|&(id, new)| (id, Some(new))).collect();
        let outcome = self.change(&mut changes).await;
        entries.retain(|&(id, new)| changes.contains(&(id, Some(new))));
        outcome
    }

    async fn delete_all(&self, ids: &mut Vec<Id>) -> Result<(), BoxError> {
        let mut changes = ids.iter().map(|&id| (id, None)).collect();
        let outcome = self.change(&mut changes).await;
        ids.retain(|&id| changes.contains(&(id, None)));
        outcome
    }
}

#[async_trait]
impl AsyncBulkCacheLoader<Id, Balance> for Database {
    /// Answers slowly from one snapshot, and volunteers the row after each that was asked for.
    async fn load_all(&self, batch: &Batch<Id, Balance>) -> Result<(), BoxError> {
        self.dawdle().await;
        for (id, balance) in self.rows() {
            if batch.keys().contains(&id) || batch.keys().contains(&(id - 1)) {
                self.dawdle().await;
                batch.complete(id, balance);
            }
        }
        self.dawdle().await;
        let state = &mut *self.state();
        if !state.faults.is_empty() && state.random.u8(..16) == 0 {
            return Err("the connection broke".into());
        }
        Ok(())
    }
}
