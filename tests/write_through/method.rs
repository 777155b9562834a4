//! Running one test through each way of changing a key.

use futures::FutureExt;
use futures::future::BoxFuture;
use larder::{AsyncCache, BatchWriteError, BoxError, Error, ErrorKind};

use crate::support::{Gate, paused};
use crate::table::{Call, NEW};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Write,
    Delete,
    WriteAll,
    DeleteAll,
}

impl Method {
    pub const ALL: [Self; 4] = [Self::Write, Self::Delete, Self::WriteAll, Self::DeleteAll];

    /// What a key holds once this method has changed it.
    pub fn result(self) -> Option<u32> {
        matches!(self, Self::Write | Self::WriteAll).then_some(NEW)
    }

    /// The call that the writer gets.
    pub fn call(self, key: u64) -> Call {
        match self {
            Self::Write => Call::Write(key, NEW),
            Self::Delete => Call::Delete(key),
            Self::WriteAll => Call::WriteAll(vec![(key, NEW)]),
            Self::DeleteAll => Call::DeleteAll(vec![key]),
        }
    }

    /// Changes a key, and keeps only an error's kind. Nothing happens before the first poll.
    pub fn on(
        self,
        cache: &AsyncCache<u64, u32>,
        key: u64,
    ) -> BoxFuture<'static, Result<(), ErrorKind>> {
        let outcome = self.in_full(cache, key);
        outcome.map(|done| done.map_err(|e| e.kind())).boxed()
    }

    pub fn in_full(
        self,
        cache: &AsyncCache<u64, u32>,
        key: u64,
    ) -> BoxFuture<'static, Result<(), Error>> {
        let cache = cache.clone();
        let cause = move |error: BatchWriteError<u64>| {
            assert_eq!(error.failed_keys(), [key]);
            Error::from(error)
        };
        Box::pin(async move {
            match self {
                Self::Write => cache.write(key, NEW).await,
                Self::Delete => cache.delete(&key).await,
                Self::WriteAll => cache.write_all([(key, NEW)]).await.map_err(cause),
                Self::DeleteAll => cache.delete_all([key]).await.map_err(cause),
            }
        })
    }
}

/// A change, as a writer or a loader would make it: with `?`.
pub fn nested(
    method: Method,
    cache: &AsyncCache<u64, u32>,
    key: u64,
) -> impl Future<Output = Result<(), BoxError>> + use<> {
    let change = method.in_full(cache, key);
    async { Ok(change.await?) }
}

/// `action`, once `gate` has opened.
pub fn behind<F: Future>(gate: &Gate, action: F) -> impl Future<Output = F::Output> + use<F> {
    let gate = gate.clone();
    async move {
        gate.pass().await;
        action.await
    }
}

/// Runs `test` for each method, on a paused runtime of its own.
pub fn every_method(test: impl AsyncFn(Method)) {
    for method in Method::ALL {
        // Shown only if the test fails, when the last line names the method.
        println!("through {method:?}");
        paused(test(method));
    }
}

/// Runs `test` for each ordered pair of methods.
pub fn every_pair(test: impl AsyncFn(Method, Method)) {
    for second in Method::ALL {
        println!("followed by {second:?}");
        every_method(async |first| test(first, second).await);
    }
}
