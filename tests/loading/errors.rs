//! What a caller can learn from an `Error` or a `ConfigError`.

use std::error::Error as _;
use std::time::Duration;

use larder::{BoxError, ConfigError, Error, ErrorKind};

use crate::support::*;

fn error_from(cause: impl Into<BoxError>) -> Error {
    let (cache, cause) = (Builder::new().build_manual().unwrap(), cause.into());
    paused(cache.get_with(&7, || async { Err(cause) })).unwrap_err()
}

#[test]
fn a_loaders_error_is_the_source_and_can_be_downcast() {
    let error = error_from(Outage(1));

    assert_eq!(error.kind(), ErrorKind::Load);
    assert_eq!(error.source().unwrap().downcast_ref(), Some(&Outage(1)));
    assert_eq!(error.downcast_ref(), Some(&Outage(1)));
    assert!(error.downcast_ref::<std::io::Error>().is_none());
}

#[test]
fn clones_of_an_error_share_its_cause() {
    let error = error_from(Outage(1));
    let clone = error.clone();

    assert!(std::ptr::eq(
        error.downcast_ref::<Outage>().unwrap(),
        clone.downcast_ref().unwrap()
    ));
}

#[test]
fn a_string_will_do_as_a_cause() {
    assert_eq!(error_from("down").source().unwrap().to_string(), "down");
}

#[test]
fn not_found_has_no_source() {
    paused(async {
        let Rig { cache, source, .. } = Route::Get.rig(Builder::new(), Source::new());
        source.set_reply(Reply::Missing);

        let error = cache.get(&7).await.unwrap_err();

        assert!(error.source().is_none());
        assert!(error.to_string().contains("not found"));
    });
}

#[test]
fn an_error_goes_into_anyhow_and_comes_out_whole() {
    let wrapped = anyhow::Error::from(error_from(Outage(1))).context("in a handler");

    assert_eq!(wrapped.root_cause().downcast_ref(), Some(&Outage(1)));
    assert_eq!(wrapped.downcast::<Error>().unwrap().kind(), ErrorKind::Load);
}

#[test]
fn a_cause_can_be_found_through_anyhows_context() {
    let error = error_from(anyhow::Error::from(Outage(1)).context("in a query"));

    assert_eq!(error.source().unwrap().to_string(), "in a query");
    assert_eq!(error.downcast_ref(), Some(&Outage(1)));
}

#[test]
fn the_error_of_another_cache_is_a_failed_load_with_that_as_its_cause() {
    let error = error_from(error_from(Outage(1)));

    assert_eq!(error.kind(), ErrorKind::Load);
    assert!(error.downcast_ref::<Error>().is_some());
    assert_eq!(error.downcast_ref(), Some(&Outage(1)));
}

#[test]
fn errors_can_cross_threads() {
    fn is_portable<E: std::error::Error + Clone + Send + Sync + 'static>(error: E) -> String {
        std::thread::spawn(move || error.to_string())
            .join()
            .unwrap()
    }
    let refused = Builder::new().maximum_weight(1).build_manual().unwrap_err();

    assert!(is_portable(error_from("down")).contains("loader"));
    assert!(is_portable(refused).contains("weigher"));
}

#[test]
fn a_configuration_that_cannot_work_is_refused_with_the_options_at_fault() {
    let manual = |builder: Builder| builder.build_manual().unwrap_err();
    let bulk = |builder: Builder| builder.build_bulk(Source::new()).unwrap_err();
    let (new, weighing) = (Builder::new, || Builder::new().weigher(|_, _| 1));
    let cases: [(ConfigError, &[&str]); 8] = [
        (
            manual(weighing().maximum_size(1).maximum_weight(1)),
            &["maximum_size", "maximum_weight"],
        ),
        (
            manual(new().maximum_weight(1)),
            &["maximum_weight", "weigher"],
        ),
        (manual(weighing()), &["weigher", "maximum_weight"]),
        (
            manual(new().refresh_after_write(DAY)),
            &["refresh_after_write", "loader"],
        ),
        (
            bulk(new().refresh_after_write(Duration::ZERO)),
            &["refresh_after_write", "zero"],
        ),
        (bulk(new().max_batch_size(0)), &["max_batch_size"]),
        (
            bulk(new().max_concurrent_loads(0)),
            &["max_concurrent_loads"],
        ),
        (
            bulk(weighing().max_batch_size(0)),
            &["weigher", "max_batch_size"],
        ),
    ];
    for (error, names) in cases {
        assert!(
            names.iter().all(|name| error.to_string().contains(name)),
            "{error}"
        );
    }
}
