//! What code that comes from moka needs.

use larder::{AsyncCache, Update};

use crate::Builder;
use crate::support::*;

#[test]
fn max_capacity_is_a_weight_if_there_is_a_weigher_in_either_order() {
    for (builder, spec) in [
        (Builder::new().max_capacity(9), "maximumSize=9"),
        (
            Builder::new().max_capacity(9).maximum_size(5),
            "maximumSize=5",
        ),
        (
            Builder::new().max_capacity(9).weigher(|_, _| 2),
            "maximumWeight=9",
        ),
        (
            Builder::new().weigher(|_, _| 2).max_capacity(9),
            "maximumWeight=9",
        ),
    ] {
        assert_eq!(
            builder.build_manual().unwrap().policy().spec().to_string(),
            spec
        );
    }
    assert_eq!(AsyncCache::<u32, u32>::new(9).policy().maximum(), Some(9));
}

#[tokio::test]
#[expect(deprecated)]
async fn mokas_names_forward() {
    let builder = Builder::new().time_to_live(secs(9)).time_to_idle(secs(5));
    let cache = builder.build_manual().unwrap();
    assert_eq!(
        cache.policy().spec().to_string(),
        "expireAfterWrite=9s,expireAfterAccess=5s"
    );
    assert_eq!(cache.try_get_with(1, async { Ok::<_, ()>(1) }).await, Ok(1));
    assert_eq!(
        cache.try_get_with_by_ref(&1, async { Err(()) }).await,
        Ok(1)
    );
    assert_eq!(cache.get_with_by_ref(&1, async { 2 }).await, 1);
    assert_eq!(cache.entry(&1).or_insert(2).await.into_value(), 1);
    let select = || cache.entry(&1);
    assert_eq!(select().or_insert_with(async { 2 }).await.into_value(), 1);
    assert!(select().or_try_insert_with(async { Err(()) }).await.is_ok());
    select().or_insert_with_if(async { 2 }, |_| true).await;
    assert_eq!(cache.get(&1).await, Some(2));
    cache.run_pending_tasks().await;
}

#[tokio::test]
async fn every_call_can_be_spawned_with_borrowed_arguments() {
    let cache = larder::CacheBuilder::new()
        .build(|key: String| async { Ok(key) })
        .unwrap();
    let task = tokio::spawn(async move {
        let (key, text) = (String::from("key"), &String::from("text"));
        let (select, copy) = (|| cache.entry(key.as_str()), || async { text.clone() });
        let try_copy = || async { Ok::<_, ()>(text.clone()) };
        select().get().await.unwrap();
        select().or_init(copy()).await;
        select().or_try_init(try_copy()).await.unwrap();
        select()
            .reload_if(|value| value != text)
            .get()
            .await
            .unwrap();
        select()
            .reload_if(|value| value != text)
            .or_init(copy())
            .await;
        select()
            .reload_if(|value| value != text)
            .or_try_init(try_copy())
            .await
            .unwrap();
        select()
            .update(async |old| Update::Put(old.unwrap() + text))
            .await;
        select()
            .try_update(|_| async { Err(text) })
            .await
            .unwrap_err();
        let keys = [&key, text].into_iter().map(|key| key.to_lowercase());
        let init = |keys: Vec<String>| async {
            Ok::<_, ()>(keys.into_iter().map(|key| (key, text.clone())))
        };
        cache.get_all_or_try_init(keys, init).await.unwrap()
    });
    assert_eq!(task.await.unwrap()["key"], "texttext");
}
