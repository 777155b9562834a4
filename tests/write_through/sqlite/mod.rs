//! The cache stays equal to a real SQLite table, whatever runs at once, fails or is dropped.
//!
//! A later write would mend a wrong value, so the work comes in short rounds, with an audit after each.

mod database;

use std::hash::{BuildHasherDefault, DefaultHasher};
use std::pin::pin;

use fastrand::Rng;
use futures::future::{Either, select};
use larder::{AsyncLoadingCache, CacheBuilder, Error, ErrorKind, ManualClock};
use tokio::task::JoinSet;

use self::database::{Balance, Database, Fault, Id};
use crate::support::{millis, on_threads, paused, secs};

const ACCOUNTS: Id = 10;
const ROUNDS: usize = 40;
const CLIENTS: usize = 6;
const STEPS_PER_CLIENT: usize = 5;

type Builder = CacheBuilder<Id, Balance>;
/// With a fixed hasher, so that on one thread a seed decides everything.
type Cache = AsyncLoadingCache<Id, Balance, BuildHasherDefault<DefaultHasher>>;

#[derive(Clone)]
struct Bank {
    cache: Cache,
    database: Database,
    clock: ManualClock,
}

impl Bank {
    fn new(builder: Builder, database: Database) -> Self {
        let clock = ManualClock::new();
        let cache = builder
            .hasher(BuildHasherDefault::default())
            .clock(clock.clone())
            .refresh_after_write(secs(2))
            .record_stats()
            .writer(database.clone())
            .build_bulk(database.clone())
            .unwrap();
        Self {
            cache,
            database,
            clock,
        }
    }

    /// Returns how many of its calls it dropped half way.
    async fn client(self, mut random: Rng) -> usize {
        let mut dropped = 0;
        for _ in 0..STEPS_PER_CLIENT {
            let is_impatient = random.u8(..4) == 0;
            let step = pin!(self.step(random.fork()));
            let outcome = if is_impatient {
                match select(step, pin!(self.database.dawdle())).await {
                    Either::Left((outcome, _)) => Some(outcome),
                    Either::Right(_) => None,
                }
            } else {
                Some(step.await)
            };
            dropped += usize::from(outcome.is_none());
            if let Some(Err(error)) = outcome {
                let expected = [ErrorKind::Write, ErrorKind::Load, ErrorKind::Panicked];
                assert!(expected.contains(&error.kind()), "{error}");
            }
        }
        dropped
    }

    async fn step(&self, mut random: Rng) -> Result<(), Error> {
        let (cache, id) = (&self.cache, random.i64(0..ACCOUNTS));
        let ids = Vec::from_iter((0..random.u8(..5)).map(|_| random.i64(0..ACCOUNTS)));
        let choice = random.u8(..16);
        let mut balance = move || random.i64(-200_000..1_000_000);
        match choice {
            0..3 => cache.write(id, balance()).await?,
            3..6 => {
                let entries = Vec::from_iter(ids.into_iter().map(|id| (id, balance())));
                cache.write_all(entries).await?;
            }
            6 => cache.delete(&id).await?,
            7 => cache.delete_all(ids).await?,
            8..11 => _ = cache.get_optional(&id).await?,
            11 => drop(cache.get_all(ids).await?),
            12 => _ = cache.refresh(&id).await?,
            13 => drop(cache.refresh_all(ids).await?),
            14 => cache.invalidate(&id),
            _ => self.clock.advance(secs(1)),
        }
        Ok(())
    }

    /// Compares the cache with the table, and returns how many values there were to compare.
    async fn audit(&self, context: &str) -> usize {
        // A batch of every key reaches the writer only once all earlier writes have ended, those
        // of dropped callers too. It is held there, and later rejected row by row.
        let gate = self.database.hold(ACCOUNTS);
        let cache = self.cache.clone();
        let overdrafts = (0..=ACCOUNTS).map(|id| (id, -1));
        let fence = tokio::spawn(async move { cache.write_all(overdrafts).await });
        gate.reached_by(1).await;
        while self.cache.loads_in_flight() > 0 {
            tokio::time::sleep(millis(1)).await;
        }

        let (rows, entries) = (self.database.rows(), Vec::from_iter(self.cache.iter()));
        for (id, balance) in &entries {
            assert_eq!(Some(balance), rows.get(id), "account {id}, {context}");
        }
        // A remembered absence shows only in an answer.
        for id in rows.keys() {
            let answer = self.cache.get_optional(id).await;
            assert!(!matches!(answer, Ok(None)), "account {id}, {context}");
        }

        gate.open();
        fence.await.unwrap().unwrap_err();
        entries.len()
    }
}

async fn stays_equal(builder: Builder, faults: &'static [Fault], seed: u64) {
    let mut random = Rng::with_seed(seed);
    let bank = Bank::new(builder, Database::new(random.u64(..), faults));
    let (mut dropped, mut compared) = (0, 0);
    for round in 0..ROUNDS {
        let clients = (0..CLIENTS).map(|_| bank.clone().client(random.fork()));
        let clients = JoinSet::from_iter(clients).join_all().await;
        dropped += clients.iter().sum::<usize>();
        compared += bank.audit(&format!("seed {seed}, round {round}")).await;
    }

    let counts = bank.database.counts();
    assert_eq!(counts.overlaps, 0, "seed {seed}");
    // The run proves something only if all of this happened.
    assert!(compared > 2 * ROUNDS, "{compared} values compared");
    assert!(dropped > 0 && bank.cache.stats().refreshes > 0);
    assert!(
        counts.faults > 0 && counts.partial_batches > 0,
        "{counts:?}"
    );
}

/// Each seed runs on one thread, where it can be replayed, and the first also on four.
fn stays_equal_for_every_seed(builder: Builder, faults: &'static [Fault]) {
    for seed in 0..4 {
        paused(stays_equal(builder.clone(), faults, seed));
    }
    on_threads(stays_equal(builder, faults, 0));
}

#[test]
fn every_cached_value_equals_its_row_after_rollbacks_panics_and_dropped_callers() {
    stays_equal_for_every_seed(Builder::new(), &[Fault::Rollback, Fault::PanicAfterCommit]);
}

#[test]
fn every_cached_value_equals_its_row_after_errors_that_follow_a_commit() {
    let builder = Builder::new().invalidate_on_write_error();
    stays_equal_for_every_seed(builder, &[Fault::Rollback, Fault::LostReply]);
}

#[test]
fn every_cached_value_equals_its_row_in_a_small_cache_with_every_loading_option() {
    let builder = Builder::new()
        .maximum_size(7)
        .expire_after_write(secs(6))
        .cache_not_found_for(secs(6))
        .stale_if_error(secs(60))
        .batch_window(millis(1))
        .max_batch_size(3)
        .max_concurrent_loads(2);
    stays_equal_for_every_seed(builder, &[Fault::Rollback, Fault::PanicAfterCommit]);
}

/// It also shows that the audit can fail.
#[test]
#[should_panic(expected = "account")]
fn errors_that_follow_a_commit_leave_old_values_without_the_option() {
    paused(stays_equal(Builder::new(), &[Fault::LostReply], 0));
}

#[test]
fn the_rows_that_a_constraint_rejects_are_named_and_the_rest_are_committed() {
    paused(async {
        let bank = Bank::new(Builder::new(), Database::new(0, &[]));
        bank.cache.write(2, 5).await.unwrap();

        let entries = [(1, 10), (2, -1), (3, 30), (4, -1)];
        let error = bank.cache.write_all(entries).await.unwrap_err();

        assert_eq!(error.failed_keys(), [2, 4]);
        let cause: &rusqlite::Error = error.error().downcast_ref().unwrap();
        let code = rusqlite::ErrorCode::ConstraintViolation;
        assert_eq!(cause.sqlite_error_code(), Some(code));
        assert_eq!(bank.database.counts().calls, 2);
        assert_eq!(bank.database.rows(), [(1, 10), (2, 5), (3, 30)].into());
        assert_eq!(bank.database.rows(), bank.cache.iter().collect());
    });
}
