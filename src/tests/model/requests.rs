//! The async methods: how each is put to the cache and to the model, with its result in one form.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;

use super::config::Cache;
use super::program::{Change, Key, Request, Value};
use super::reference::Reader::{Get, GetOnce, Init, Refresh};
use super::reference::{Claim, Items, Model, Route};
use super::source::{Answer, Source, panic_quietly};
use crate::{BatchWriteError, Error, ErrorKind, Update};

/// An answer for each key, or for each key that a write failed on.
pub(super) type Reply = Result<Vec<(Key, Answer)>, ErrorKind>;

/// `items` are those of a write or an update.
pub(super) fn claim_for(model: &mut Model<'_>, request: &Request, items: Items) -> Claim {
    match request {
        Request::Get(key) => model.ask(&[*key], Get, Route::Single),
        Request::GetWith(key) => model.ask(&[*key], Get, Route::OwnSingle),
        Request::Init(key) => model.ask(&[*key], Init, Route::OwnSingle),
        Request::GetEach(keys) | Request::GetAll(keys) => model.ask(keys, Get, Route::Bulk),
        Request::GetAllWith(keys) => model.ask(keys, GetOnce, Route::OwnBulk),
        Request::Refresh(key) => model.ask(&[*key], Refresh, Route::Single),
        Request::RefreshAll(keys) => model.ask(keys, Refresh, Route::Bulk),
        Request::Write(..) | Request::Delete(_) | Request::WriteAll(_) | Request::DeleteAll(_) => {
            model.write(items)
        }
        Request::Update(key, change) => model.update(*key, *change, items[0].1),
        Request::CleanUp => Claim::Nothing,
    }
}

pub(super) async fn call(
    cache: Cache,
    source: Arc<Source>,
    request: Request,
    items: Items,
) -> Reply {
    let mut entries = items.iter().filter_map(|&(key, value)| Some((key, value?)));
    match request {
        Request::Get(key) => Ok(vec![(key, required(cache.get(&key).await))]),
        Request::GetWith(key) => {
            let load = || async move { source.load_required(key, ErrorKind::TimedOut).await };
            Ok(vec![(key, required(cache.get_with(&key, load).await))])
        }
        Request::Init(key) => {
            let init = source.load_required(key, ErrorKind::Shutdown);
            let value = cache.get_or_try_init(&key, init).map(|got| got.map(Some));
            Ok(vec![(key, in_caller(value).await)])
        }
        Request::Update(key, change) => {
            let update = cache.update(key, async |old| {
                source.prepare_update(key, old).await;
                match change {
                    Change::Keep => Ok(Update::Keep),
                    Change::Put(_) => Ok(Update::Put(entries.next().unwrap().1)),
                    Change::Remove => Ok(Update::Remove),
                    Change::Fail => Err(()),
                    Change::Panic => panic_quietly(),
                }
            });
            Ok(vec![(key, in_caller(update).await)])
        }
        Request::GetEach(keys) => {
            let outcomes = cache.get_each(keys).await.into_iter();
            Ok(outcomes.map(|(key, got)| (key, required(got))).collect())
        }
        Request::GetAll(keys) => found(cache.get_all(keys).await),
        Request::GetAllWith(keys) => {
            let load = |keys| async move { source.load_pairs(keys).await };
            found(cache.get_all_with(keys, load).await)
        }
        Request::Refresh(key) => {
            let answer = cache.refresh(&key).await.map_err(|error| error.kind());
            Ok(vec![(key, answer)])
        }
        Request::RefreshAll(keys) => found(cache.refresh_all(keys).await),
        Request::Write(key, _) => failure(key, cache.write(key, entries.next().unwrap().1).await),
        Request::Delete(key) => failure(key, cache.delete(&key).await),
        Request::WriteAll(_) => failures(cache.write_all(entries).await),
        Request::DeleteAll(keys) => failures(cache.delete_all(keys).await),
        Request::CleanUp => {
            cache.clean_up().await;
            Ok(Vec::new())
        }
    }
}

/// The model's answers, as the method returns them. A map has the first error, or else the values.
pub(super) fn as_returned(request: &Request, mut answers: Vec<(Key, Answer)>) -> Reply {
    if let Request::GetAll(_) | Request::GetAllWith(_) | Request::RefreshAll(_) = request {
        for &(_, answer) in &answers {
            answer?;
        }
        answers.retain(|&(_, answer)| answer != Ok(None));
        answers.sort_by_key(|&(key, _)| key);
    }
    Ok(answers)
}

/// For the calls that return their caller's own error, and pass a panic on.
async fn in_caller<E>(call: impl Future<Output = Result<Option<Value>, E>>) -> Answer {
    let result = AssertUnwindSafe(call).catch_unwind().await;
    result
        .or(Err(ErrorKind::Panicked))?
        .or(Err(ErrorKind::Load))
}

fn required(result: Result<Value, Error>) -> Answer {
    match result.map_err(|error| error.kind()) {
        Err(ErrorKind::NotFound) => Ok(None),
        other => other.map(Some),
    }
}

fn found(result: Result<HashMap<Key, Value>, Error>) -> Reply {
    let values = result.map_err(|error| error.kind())?.into_iter();
    let mut answers: Vec<_> = values.map(|(key, value)| (key, Ok(Some(value)))).collect();
    answers.sort_by_key(|&(key, _)| key);
    Ok(answers)
}

fn failure(key: Key, result: Result<(), Error>) -> Reply {
    failures(result.map_err(|error| BatchWriteError::new(vec![key], error)))
}

fn failures(result: Result<(), BatchWriteError<Key>>) -> Reply {
    let Err(failed) = result else {
        return Ok(Vec::new());
    };
    let with_error = |&key| (key, Err(failed.error().kind()));
    Ok(failed.failed_keys().iter().map(with_error).collect())
}
