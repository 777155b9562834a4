//! The serialized shape of a `SavedEntry`. Users keep it in files, so the golden forms never change.

use std::time::{Duration, UNIX_EPOCH};

use larder::SavedEntry;
use serde::{Deserialize, Serialize};

use crate::{Builder, Saved, filled, hours};

const JSON: &str = concat!(
    r#"{"version":1,"saved_at":1700000000000000000,"age":5,"write_left":300,"#,
    r#""access_left":null,"custom_left":200,"rank":9,"key":7,"value":42}"#,
);

const MESSAGE_PACK_ARRAY: &[u8] =
    b"\x99\x01\xcf\x17\x97\x9c\xfe\x36\x2a\x00\x00\x05\xcd\x01\x2c\xc0\xcc\xc8\x09\x07\x2a";

const MESSAGE_PACK_MAP: &[u8] = b"\x89\xa7version\x01\
    \xa8saved_at\xcf\x17\x97\x9c\xfe\x36\x2a\x00\x00\xa3age\x05\xaawrite_left\xcd\x01\x2c\
    \xabaccess_left\xc0\xabcustom_left\xcc\xc8\xa4rank\x09\xa3key\x07\xa5value\x2a";

const POSTCARD: &[u8] =
    b"\x01\x80\x80\xa8\xb1\xe3\x9f\xe7\xcb\x17\x05\x01\xac\x02\x00\x01\xc8\x01\x09\x07\x2a";

fn golden() -> Saved {
    serde_json::from_str(JSON).unwrap()
}

fn to_postcard(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::new()).unwrap()
}

fn json_error(text: &str) -> String {
    serde_json::from_str::<Saved>(text).unwrap_err().to_string()
}

#[test]
fn golden_json() {
    let entry = golden();
    assert_eq!((entry.key(), entry.value()), (&7, &42));
    let saved_at = UNIX_EPOCH + Duration::from_secs(1_700_000_000);
    assert_eq!(entry.saved_at(), saved_at);
    assert_eq!(entry.age(), Duration::from_nanos(5));
    assert_eq!(entry.time_left(), Some(Duration::from_nanos(200)));
    assert_eq!(serde_json::to_string(&entry).unwrap(), JSON);
}

#[test]
fn golden_message_pack() {
    let entry = golden();
    assert_eq!(rmp_serde::to_vec(&entry).unwrap(), MESSAGE_PACK_ARRAY);
    assert_eq!(rmp_serde::to_vec_named(&entry).unwrap(), MESSAGE_PACK_MAP);
    for bytes in [MESSAGE_PACK_ARRAY, MESSAGE_PACK_MAP] {
        assert_eq!(rmp_serde::from_slice::<Saved>(bytes).unwrap(), entry);
    }
}

#[test]
fn golden_postcard_which_does_not_describe_itself() {
    assert_eq!(to_postcard(&golden()), POSTCARD);
    assert_eq!(postcard::from_bytes::<Saved>(POSTCARD).unwrap(), golden());
}

#[test]
fn each_deadline_is_stored_under_its_own_name() {
    let (cache, _) = crate::on_manual_clock(
        (Builder::new().expire_after_write(Duration::from_nanos(1)))
            .expire_after_access(Duration::from_nanos(2))
            .expire_after(|_: &u64, _: &u64| Some(Duration::from_nanos(3))),
    );
    cache.insert(1, 1);
    let json = serde_json::to_string(&cache.snapshot().next()).unwrap();
    assert!(json.contains(r#""age":0,"write_left":1,"access_left":2,"custom_left":3,"#));
}

#[test]
fn a_snapshot_survives_each_format() {
    let cache = filled(Builder::new().expire_after_write(hours(1)), 0..100);
    let entries = Vec::from_iter(cache.snapshot());
    let copies: [Vec<Saved>; 3] = [
        serde_json::from_slice(&serde_json::to_vec(&entries).unwrap()).unwrap(),
        rmp_serde::from_slice(&rmp_serde::to_vec(&entries).unwrap()).unwrap(),
        postcard::from_bytes(&to_postcard(&entries)).unwrap(),
    ];
    for copy in copies {
        assert_eq!(copy, entries);
        assert_eq!(filled(Builder::new(), []).restore(copy), 100);
    }
}

#[test]
fn a_format_with_no_null_leaves_missing_deadlines_out() {
    let text = toml::to_string(&golden()).unwrap();
    assert!(!text.contains("access_left"));
    assert_eq!(toml::from_str::<Saved>(&text).unwrap(), golden());
}

#[test]
fn keys_and_values_may_be_structured_or_borrowed() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct User<'a> {
        name: &'a str,
    }
    let text = JSON.replace(r#"7,"value":42"#, r#"["eu",7],"value":{"name":"a"}"#);
    let entry: SavedEntry<(&str, u8), User<'_>> = serde_json::from_str(&text).unwrap();
    let bytes = to_postcard(&entry);
    assert_eq!(postcard::from_bytes(&bytes).as_ref(), Ok(&entry));
    assert_eq!(entry.into_parts(), (("eu", 7), User { name: "a" }));
}

#[test]
fn fields_may_come_in_any_order_among_unknown_ones() {
    let mut json = serde_json::to_value(golden()).unwrap();
    json["note"] = serde_json::json!({ "by": ["a tool"] });
    assert_eq!(serde_json::from_value::<Saved>(json).unwrap(), golden());
}

#[test]
fn an_unknown_version_is_named_whatever_follows_it() {
    for version in [0, 2, u32::MAX] {
        let same_fields = JSON.replace(r#""version":1"#, &format!(r#""version":{version}"#));
        let packed = rmp_serde::to_vec(&(version, "another layout")).unwrap();
        let errors = [
            json_error(&same_fields),
            json_error(&format!(r#"{{"version":{version},"age":"an hour"}}"#)),
            json_error(&format!(r#"{{"other":[],"version":{version}}}"#)),
            (rmp_serde::from_slice::<Saved>(&packed).unwrap_err()).to_string(),
        ];
        for error in errors {
            let expected = format!("has version {version}, and this release of larder reads only");
            assert!(error.contains(&expected), "{error}");
        }
        // Postcard keeps no message.
        let error = postcard::from_bytes::<Saved>(&to_postcard(&version)).unwrap_err();
        assert_eq!(error, postcard::Error::SerdeDeCustom);
    }
}

#[test]
fn a_missing_field_is_named() {
    for field in ["version", "saved_at", "age", "rank", "key", "value"] {
        let error = json_error(&JSON.replace(&format!("\"{field}\""), "\"other\""));
        assert!(
            error.contains(&format!("missing field `{field}`")),
            "{error}"
        );
    }
}

#[test]
fn a_number_out_of_range_is_an_error() {
    for age in ["-1", "1.5", "18446744073709551616", "null"] {
        let error = json_error(&JSON.replace(r#""age":5"#, &format!(r#""age":{age}"#)));
        assert!(error.contains("expected u64"), "{error}");
    }
}

#[test]
fn an_entry_that_is_cut_short_is_an_error() {
    for length in 0..POSTCARD.len() {
        assert!(postcard::from_bytes::<Saved>(&POSTCARD[..length]).is_err());
    }
    for bytes in [MESSAGE_PACK_ARRAY, MESSAGE_PACK_MAP] {
        assert!((0..bytes.len()).all(|end| rmp_serde::from_slice::<Saved>(&bytes[..end]).is_err()));
    }
}

#[test]
fn a_key_or_a_value_of_none_comes_back_from_a_format_that_leaves_it_out() {
    type Maybe = Option<u64>;
    for pair in [(Some(1), None), (None, Some(2)), (None, None)] {
        let cache = larder::CacheBuilder::<Maybe, Maybe>::new()
            .build_manual()
            .unwrap();
        cache.insert(pair.0, pair.1);
        let text = toml::to_string(&cache.snapshot().next().unwrap()).unwrap();
        let entry: SavedEntry<Maybe, Maybe> = toml::from_str(&text).unwrap();
        assert_eq!(entry.into_parts(), pair);
    }
}
