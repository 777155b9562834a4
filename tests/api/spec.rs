//! `CacheSpec`, as text and through serde.

use larder::CacheSpec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const EVERY_OPTION: &str = "name=users,initialCapacity=1,concurrencyLevel=2,maximumSize=3,\
    expireAfterWrite=4s,expireAfterAccess=5s,refreshAfterWrite=6s,refreshBackoff=7s..8s,\
    jitter=0.25,staleIfError=9s,cacheNotFoundFor=10s,loadTimeout=11s,maxConcurrentLoads=12,\
    maxBatchSize=13,batchWindow=14ms,weakKeys,weakValues,recordStats,invalidateOnWriteError";

#[track_caller]
fn spec(text: &str) -> CacheSpec {
    text.parse()
        .unwrap_or_else(|error| panic!("{text:?}: {error}"))
}

#[track_caller]
fn assert_reads_as(text: &str, normal_form: &str) {
    assert_eq!(spec(text).to_string(), normal_form, "{text:?}");
}

#[track_caller]
fn error(text: &str) -> String {
    text.parse::<CacheSpec>().expect_err(text).to_string()
}

/// Checks that `item`, in the midst of good ones, is quoted along with the advice.
#[track_caller]
fn assert_refused(item: &str, advice: &str) {
    let message = error(&format!("weakKeys, {item}\ninvalidateOnWriteError"));
    assert!(message.contains(&format!("`{item}`")), "{message}");
    assert!(message.contains(advice), "{message}");
}

#[test]
fn every_option_is_kept() {
    assert_reads_as(EVERY_OPTION, EVERY_OPTION);
    assert_reads_as("softValues,maximumWeight=5", "maximumWeight=5,softValues");
    assert_reads_as("evictionPolicy=lru", "evictionPolicy=lru");
    assert_reads_as("refreshInterval=1m", "refreshAfterWrite=1m");
}

#[test]
fn a_spec_without_options_is_the_default() {
    for text in ["", " ", ",, ,", "\u{feff}\r\n", "recordStats=false"] {
        assert_eq!(spec(text), CacheSpec::default());
    }
}

#[test]
fn untidy_text_reads_like_clean_text() {
    for text in [
        "MAXIMUMSIZE=10,EXPIREAFTERWRITE=1H30M,RECORDSTATS=TRUE",
        "maximum_size=10,expire-after-write=90m,Record Stats",
        " maximumSize = 10 ,\texpireAfterWrite\u{a0}=\u{a0}1 h 30 m , recordStats ",
        "\u{feff}maximumSize=10\r\nexpireAfterWrite=90m\r\n\r\nrecordStats\r\n",
        "maximumSize=10\rexpireAfterWrite=90m\rrecordStats",
        ",maximumSize=10,,\nexpireAfterWrite=90m,\nrecordStats,",
        "maximumSize\n=\n10,expireAfterWrite=\n  PT90M,recordStats",
        "recordStats,expireAfterWrite=\"90m\",maximumSize=\"10\"",
    ] {
        assert_reads_as(text, "maximumSize=10,expireAfterWrite=1h30m,recordStats");
    }
}

#[test]
fn numbers_take_signs_and_underscores() {
    for (written, number) in [
        ("+7", 7),
        ("-0", 0),
        ("007", 7),
        ("1_000__000", 1_000_000),
        ("18446744073709551615", u64::MAX),
    ] {
        assert_reads_as(
            &format!("maximumSize={written}"),
            &format!("maximumSize={number}"),
        );
    }
}

#[test]
fn durations_take_the_short_and_the_iso_form() {
    for (written, normal) in [
        ("0d", "0s"),
        ("-0s", "0s"),
        ("+36h", "1d12h"),
        ("86_400s", "1d"),
        ("1500ms", "1s500ms"),
        ("1d2h3m4s5ms6us7ns", "1d2h3m4s5ms6us7ns"),
        ("PT1M30S", "1m30s"),
        ("p2d", "2d"),
        ("+P1DT2H3M4.5S", "1d2h3m4s500ms"),
        ("PT0.000000001S", "1ns"),
        ("PT1,5S", "1s500ms"),
        ("PT1.S", "1s"),
        ("PT1H-30M", "30m"),
        ("PT1M-0.5S", "59s500ms"),
        ("-PT-6H+3M", "5h57m"),
        (
            "9223372036854775807d",
            "213503982334601d7h15s999ms999us999ns",
        ),
    ] {
        assert_reads_as(
            &format!("loadTimeout={written}"),
            &format!("loadTimeout={normal}"),
        );
    }
}

#[test]
fn names_keep_their_case_and_may_be_quoted() {
    assert_reads_as("NAME = Users ", "name=Users");
    assert_reads_as("name=EU users", r#"name="EU users""#);
    assert_reads_as(r#"name="a\b""#, r"name=a\b");
    let awkward = r#"name=" a,b=\"c\"\\",recordStats"#;
    assert_reads_as(awkward, awkward);
}

#[test]
fn bad_numbers_are_refused() {
    for value in ["", "10,000", "10 000", "1.5", "1e3", "10k", "_1", "1_", "+"] {
        assert_refused(&format!("maximumSize={value}"), "a whole number");
    }
    assert_refused("maximumSize", "a whole number");
    assert_refused("maximumSize=-1", "not negative");
    assert_refused("maximumSize=18446744073709551616", "overflows");
    assert_refused(&format!("maxBatchSize={}", "9".repeat(50)), "overflows");
    for value in ["", "-0.1", "1.1", "NaN", "inf", "0,1", "10%"] {
        assert_refused(&format!("jitter={value}"), "from 0 to 1");
    }
}

#[test]
fn bad_durations_are_refused() {
    let cases: [(&[&str], &str); 6] = [
        (&["10", "0", "1h30", "1w", "5min", "1.5h", "1,000s"], "unit"),
        (&["", "s", "1h-5m", "never"], "a duration"),
        (&["30m1h", "1s1s"], "largest first"),
        (&["-1s", "-PT1S", "PT-0.5S", "PT1M-61S"], "not negative"),
        (&["9223372036854775808d"], "overflows"),
        (
            &[
                "P",
                "PT",
                "P1DT",
                "P1M",
                "P1W",
                "PT1",
                "PT1S1M",
                "PT1.5M",
                "PT.5S",
                "PT0.0000000001S",
            ],
            "ISO-8601",
        ),
    ];
    for (values, advice) in cases {
        for value in values {
            assert_refused(&format!("expireAfterWrite={value}"), advice);
        }
    }
    assert_refused("refreshBackoff=1s", "`1s..5m`");
    assert_refused("refreshBackoff=1..5m", "unit");
}

#[test]
fn malformed_items_are_refused() {
    assert_refused("recordStats=yes", "`true` or `false`");
    assert_refused("recordStats=", "`true` or `false`");
    assert_refused("maximumSize=1 loadTimeout=1s", "a comma");
    assert_refused("name=", "a name");
    assert_refused("name=users # a comment", "outside double quotes");
    assert_refused("name=users;recordStats", "outside double quotes");
    assert_refused(r#"name="a"b"#, "closing quote");
    assert!(error(r#"name="a"#).contains("closing quote"));
}

#[test]
fn an_unknown_key_gets_a_suggestion_or_the_list() {
    assert_refused("maxSize=1", "did you mean `maximumSize`?");
    assert_refused("expireAfterWirte=1s", "did you mean `expireAfterWrite`?");
    assert_refused("max_capacity=1", "did you mean `maximumSize`?");
    assert_refused("time_to_live=1s", "did you mean `expireAfterWrite`?");
    assert_refused("time_to_idle=1s", "did you mean `expireAfterAccess`?");
    assert_refused("ttl=1s", "one of name, initialCapacity,");
    assert_refused("=1", "one of");
}

#[test]
fn repeats_and_conflicts_are_refused() {
    for (first, second, advice) in [
        ("maximumSize=1", "maximum_size=1", "repeated"),
        ("recordStats=false", "recordStats", "repeated"),
        ("refreshAfterWrite=1s", "refreshInterval=1s", "repeated"),
        ("maximumSize=1", "maximumWeight=1", "not both"),
        ("softValues", "weakValues", "not both"),
    ] {
        let message = error(&format!("{first},{second}"));
        assert!(message.contains(&format!("`{second}`")), "{message}");
        assert!(message.contains(advice), "{message}");
    }
}

#[test]
fn the_size_of_a_spec_is_limited() {
    let longest = " ".repeat(64 * 1024);
    assert_eq!(spec(&longest), CacheSpec::default());
    assert!(error(&format!("{longest} ")).contains("64 KiB"));

    let longest = format!("name={}", "x".repeat(1024));
    assert_reads_as(&longest, &longest);
    assert!(error(&format!("{longest}x")).contains("1024 bytes"));
}

#[test]
fn a_message_is_one_short_line() {
    assert!(error(&"é".repeat(30_000)).len() < 1_000);
    assert!(error("maximumSize=1\u{200b}").contains(r"1\u{200b}"));
    assert!(!error("name=\"a\nb").contains('\n'));
}

/// Valid specs, with any subset of the options in any order.
fn any_spec_text() -> impl Strategy<Value = String> {
    const DURATION: &str = "([0-9]{1,18}(d|h|m|s|ms|us|ns)|[0-9]{1,3}h[0-9]{1,3}m\
        |P[0-9]{1,9}DT[0-9]{1,9}\\.[0-9]{0,9}S)";
    let matching = |pattern: &str| proptest::string::string_regex(pattern).unwrap().boxed();

    let mut items = vec![
        "(?s).{1,20}|[ #;,=\"\\\\\n1a]{1,8}"
            .prop_map(|name| {
                format!(
                    "name=\"{}\"",
                    name.replace('\\', r"\\").replace('"', "\\\"")
                )
            })
            .boxed(),
        ("maximum(Size|Weight)", any::<u64>())
            .prop_map(|(key, count)| format!("{key}={count}"))
            .boxed(),
        (0.0..=1.0).prop_map(|x| format!("jitter={x}")).boxed(),
        matching(&format!("refreshBackoff={DURATION}\\.\\.{DURATION}")),
    ];
    let counts = "initialCapacity concurrencyLevel maxConcurrentLoads maxBatchSize";
    let durations = "expireAfterWrite expireAfterAccess refresh(AfterWrite|Interval) \
        staleIfError cacheNotFoundFor loadTimeout batchWindow";
    let flags = "weakKeys (weak|soft)Values recordStats invalidateOnWriteError";
    for (keys, value) in [
        (counts, "=[0-9]{1,9}"),
        (durations, &format!("={DURATION}")),
        (flags, "(=true|=false)?"),
    ] {
        items.extend(
            keys.split(' ')
                .map(|key| matching(&format!("{key}{value}"))),
        );
    }

    let count = items.len();
    (items.prop_shuffle(), 0..=count, ",|\n| , ")
        .prop_map(|(items, kept, separator)| items[..kept].join(&separator))
}

fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn display_round_trips(text in any_spec_text()) {
        let original = spec(&text);
        prop_assert_eq!(spec(&original.to_string()), original);
    }

    #[test]
    fn a_damaged_spec_is_refused_or_round_trips(
        text in any_spec_text(),
        place: prop::sample::Index,
        damage in "(?s).|[,=\"\\\\\n_.+-]",
    ) {
        let mut chars: Vec<char> = text.chars().collect();
        let place = place.index(chars.len() + 1);
        chars.splice(place..place, damage.chars());
        if let Ok(parsed) = String::from_iter(chars).parse::<CacheSpec>() {
            prop_assert_eq!(spec(&parsed.to_string()), parsed);
        }
    }
}

#[cfg(feature = "serde")]
mod with_serde {
    use serde::de::{self, Deserializer, Visitor};
    use serde::{Deserialize, forward_to_deserialize_any};
    use serde_json::json;

    use super::*;

    #[test]
    fn a_field_may_be_a_string_or_a_table() {
        #[derive(Deserialize)]
        struct Caches {
            tokens: CacheSpec,
            users: CacheSpec,
        }
        let caches: Caches = toml::from_str(
            r#"
            tokens = "maximumSize=10000,refreshBackoff=1s..5m,jitter=0.1,recordStats"

            [users]
            maximum_size = 10_000
            refresh-backoff = "1s..5m"
            jitter = 0.1
            recordStats = true
            weak_keys = false
            "#,
        )
        .unwrap();
        assert_eq!(caches.users, caches.tokens);
    }

    #[test]
    fn null_leaves_an_option_unset() {
        let table = json!({"maximumSize": null, "maximumWeight": "5"});
        let parsed = CacheSpec::deserialize(table).unwrap();
        assert_eq!(parsed, spec("maximumWeight=5"));
    }

    #[test]
    fn a_table_is_written_with_typed_values() {
        let spec = spec("maximumSize=5,loadTimeout=90s,jitter=0.1,recordStats");
        assert_eq!(
            serde_json::to_value(spec).unwrap(),
            json!({"maximumSize": 5, "loadTimeout": "1m30s", "jitter": 0.1, "recordStats": true})
        );
    }

    #[test]
    fn a_table_follows_the_same_rules_as_a_string() {
        for (table, advice) in [
            (r#"{"loadTimeout": 10}"#, "`loadTimeout=10`"),
            (r#"{"maximumSize": -1}"#, "not negative"),
            (r#"{"maxSize": null}"#, "did you mean"),
            (r#"{"jitter": 0, "JITTER": 0}"#, "repeated"),
            (r#"{"weakValues": true, "softValues": true}"#, "not both"),
            (r#"{"refreshBackoff": ["1s", "5m"]}"#, "1s..5m"),
            ("7", "as a string or as a table"),
        ] {
            let error = serde_json::from_str::<CacheSpec>(table).unwrap_err();
            assert!(error.to_string().contains(advice), "{error}");
        }
    }

    /// Like a binary format that stores no types: it yields a string only if asked for one.
    struct Untyped(&'static str);

    impl<'de> Deserializer<'de> for Untyped {
        type Error = de::value::Error;

        fn is_human_readable(&self) -> bool {
            false
        }

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(de::Error::custom("the format does not describe itself"))
        }

        fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
            visitor.visit_str(self.0)
        }

        forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str bytes byte_buf option unit
            unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
        }
    }

    #[test]
    fn a_format_need_not_describe_itself() {
        let parsed = CacheSpec::deserialize(Untyped(EVERY_OPTION)).unwrap();
        assert_eq!(parsed, spec(EVERY_OPTION));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn json_and_toml_round_trip(text in any_spec_text()) {
            let original = spec(&text);
            let json = serde_json::to_string(&original)?;
            prop_assert_eq!(&serde_json::from_str::<CacheSpec>(&json)?, &original);
            let toml = toml::to_string(&original)?;
            prop_assert_eq!(&toml::from_str::<CacheSpec>(&toml)?, &original);
        }
    }
}
