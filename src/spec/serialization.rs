//! Serde for a spec: a string or a table in formats that people write, a string in binary ones.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};
use serde::ser::{Serialize, Serializer};

use super::value::SpecValue;
use super::{CacheSpec, Parser};

/// The longest decimal that readers with a fast, inexact float parser still get exactly right.
const MAX_EXACT_FRACTION_LEN: usize = 16;

impl Serialize for CacheSpec {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_map(self.options())
        } else {
            serializer.serialize_str(&self.to_string())
        }
    }
}

impl Serialize for SpecValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::On => serializer.serialize_bool(true),
            // TOML's integers are signed.
            Self::Count(count) if i64::try_from(*count).is_err() => serializer.collect_str(count),
            Self::Count(count) => serializer.serialize_u64(*count),
            Self::Fraction(fraction) if fraction.to_string().len() > MAX_EXACT_FRACTION_LEN => {
                serializer.collect_str(fraction)
            }
            Self::Fraction(fraction) => serializer.serialize_f64(*fraction),
            Self::Text(text) => serializer.serialize_str(text),
        }
    }
}

impl<'de> Deserialize<'de> for CacheSpec {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            deserializer.deserialize_any(SpecVisitor)
        } else {
            // A binary format may not record what it holds, so it has to be told.
            deserializer.deserialize_string(SpecVisitor)
        }
    }
}

struct SpecVisitor;

impl<'de> Visitor<'de> for SpecVisitor {
    type Value = CacheSpec;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a cache spec, as a string or as a table of options")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<CacheSpec, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<CacheSpec, A::Error> {
        let mut parser = Parser::default();
        while let Some(written) = table.next_key::<String>()? {
            let key = parser.claim(&written, &written);
            let key = key.map_err(de::Error::custom)?;
            if let Some(ValueText(value)) = table.next_value()? {
                let set = parser.set(&format!("{written}={value}"), key, Some(&value));
                set.map_err(de::Error::custom)?;
            }
        }
        Ok(parser.spec)
    }
}

/// A table's value as a string spec would have it, so that both forms share one set of rules.
struct ValueText(String);

impl<'de> Deserialize<'de> for ValueText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ValueVisitor).map(Self)
    }
}

struct ValueVisitor;

impl<'de> Visitor<'de> for ValueVisitor {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number, a boolean, or a string such as \"10m\" or \"1s..5m\"")
    }

    fn visit_bool<E: de::Error>(self, flag: bool) -> Result<String, E> {
        Ok(flag.to_string())
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }
}
