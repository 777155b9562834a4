//! The async methods: how each is put to the cache and to the model, with its result in one form.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, TryFutureExt};

use super::config::Cache;
use super::program::{Change, Key, Millis, Request, Value, is_odd};
use super::reference::Reader::{Get, GetOnce, Init, InitAll, Refresh};
use super::reference::{Claim, Items, Model, Report, Route};
use super::source::{Answer, Source, panic_quietly};
use crate::{BatchWriteError, Entry, EntrySelector, Error, ErrorKind, Update};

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
        Request::Update(key, change) => model.update(*key, *change, items[0].1, None),
        Request::EntryUpdate(key, change, life) => model.update(*key, *change, items[0].1, *life),
        Request::EntryGet(key, options) => model.select(*key, *options, Get, Route::Single),
        Request::EntryInit(key, options) => model.select(*key, *options, Init, Route::OwnSingle),
        Request::InitAll(keys) => model.ask(keys, InitAll, Route::OwnBulk),
        Request::CleanUp => Claim::Nothing,
    }
}

/// Only a call of `entry` that succeeds has a report.
pub(super) async fn call(
    cache: Cache,
    source: Arc<Source>,
    request: Request,
    items: Items,
) -> (Reply, Option<Report>) {
    let mut report = None;
    let mut note = |entry: Entry<Value>| {
        report = Some(Report::of(&entry));
        entry.into_value()
    };
    let (key, answer) = match request {
        Request::EntryGet(key, options) => {
            let selector = select(&cache, &key, options.lifetime);
            let entry = match options.rejects_odd {
                true => selector.reload_if(is_odd).get().await,
                false => selector.get().await,
            };
            (key, required(entry.map(note)))
        }
        Request::EntryInit(key, options) => {
            let selector = select(&cache, &key, options.lifetime);
            let init = source.load_required(key, ErrorKind::Shutdown);
            let entry = match options.rejects_odd {
                true => selector.reload_if(is_odd).or_try_init(init).left_future(),
                false => selector.or_try_init(init).right_future(),
            };
            (key, in_caller(entry.map_ok(|it| Some(note(it)))).await)
        }
        Request::EntryUpdate(key, change, lifetime) => {
            let choose = |old| choose(&source, (key, old), change, items[0].1);
            let updated = select(&cache, &key, lifetime).try_update(choose);
            let updated = in_caller(updated).await.map(|updated| {
                report = Some(Report::Updated {
                    is_applied: updated.is_applied(),
                    previous: updated.previous().copied(),
                    chosen: updated.into_value(),
                });
            });
            // Its values are all in the report.
            (key, updated.map(|()| None))
        }
        _ => return (call_plainly(cache, source, request, items).await, None),
    };
    (Ok(vec![(key, answer)]), report)
}

fn select<'a>(
    cache: &'a Cache,
    key: &'a Key,
    lifetime: Option<Millis>,
) -> EntrySelector<'a, Key, Value, Key, true> {
    match lifetime {
        Some(lifetime) => (cache.entry(key)).expire_after(Duration::from_millis(lifetime)),
        None => cache.entry(key),
    }
}

/// The closure of an update.
async fn choose(
    source: &Source,
    (key, old): (Key, Option<Value>),
    change: Change,
    new: Option<Value>,
) -> Result<Update<Value>, ()> {
    source.prepare_update(key, old).await;
    match change {
        Change::Keep => Ok(Update::Keep),
        Change::Put(_) => Ok(Update::Put(new.unwrap())),
        Change::Remove => Ok(Update::Remove),
        Change::Fail => Err(()),
        Change::Panic => panic_quietly(),
    }
}

async fn call_plainly(cache: Cache, source: Arc<Source>, request: Request, items: Items) -> Reply {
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
            let update = cache.update(key, |old| choose(&source, (key, old), change, items[0].1));
            Ok(vec![(key, in_caller(update).await)])
        }
        Request::GetEach(keys) => {
            let outcomes = cache.get_each(keys).await.into_iter();
            Ok(outcomes.map(|(key, got)| (key, required(got))).collect())
        }
        Request::GetAll(keys) => found(cache.get_all(keys).await),
        Request::GetAllWith(keys) => {
            let load = |keys| async move { source.load_pairs(keys, ErrorKind::TimedOut).await };
            found(cache.get_all_with(keys, load).await)
        }
        Request::InitAll(keys) => {
            let init = |keys| source.load_pairs(keys, ErrorKind::Shutdown);
            found(Ok(in_caller(cache.get_all_or_try_init(keys, init)).await?))
        }
        Request::EntryGet(..) | Request::EntryInit(..) | Request::EntryUpdate(..) => unreachable!(),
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
    if let Request::GetAll(_)
    | Request::GetAllWith(_)
    | Request::RefreshAll(_)
    | Request::InitAll(_) = request
    {
        for &(_, answer) in &answers {
            answer?;
        }
        answers.retain(|&(_, answer)| answer != Ok(None));
        answers.sort_by_key(|&(key, _)| key);
    } else if let Request::EntryUpdate(..) = request {
        answers[0].1 = answers[0].1.map(|_| None);
    }
    Ok(answers)
}

/// For the calls that return their caller's own error, and pass a panic on.
async fn in_caller<T, E>(call: impl Future<Output = Result<T, E>>) -> Result<T, ErrorKind> {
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
