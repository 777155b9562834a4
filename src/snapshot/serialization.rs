//! The stored form of a [`SavedEntry`], which is described on that type.
//!
//! It is written by hand so that the version is checked before the fields after it are read. A later
//! version may lay those out differently, and must be reported as a version, not as a bad field.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::ser::{Serialize, SerializeStruct, Serializer};

use super::saved_entry::{SavedEntry, SavedState};
use crate::clock::NEVER;

const VERSION: u32 = 1;

const FIELDS: &[&str] = &[
    "version",
    "saved_at",
    "age",
    "write_left",
    "access_left",
    "custom_left",
    "rank",
    "key",
    "value",
];

impl<K: Serialize, V: Serialize> Serialize for SavedEntry<K, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let unless_never = |time| Some(time).filter(|&time| time != NEVER);
        let mut entry = serializer.serialize_struct("SavedEntry", FIELDS.len())?;
        entry.serialize_field("version", &VERSION)?;
        entry.serialize_field("saved_at", &self.saved_at)?;
        entry.serialize_field("age", &self.state.age)?;
        entry.serialize_field("write_left", &unless_never(self.state.fixed_left))?;
        entry.serialize_field("access_left", &unless_never(self.state.idle_left))?;
        entry.serialize_field("custom_left", &unless_never(self.state.custom_left))?;
        entry.serialize_field("rank", &self.state.worth)?;
        entry.serialize_field("key", &self.key)?;
        entry.serialize_field("value", &self.value)?;
        entry.end()
    }
}

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for SavedEntry<K, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_struct("SavedEntry", FIELDS, EntryVisitor(PhantomData))
    }
}

fn check_version<E: de::Error>(version: u32) -> Result<(), E> {
    match version {
        VERSION => Ok(()),
        _ => Err(E::custom(format_args!(
            "a saved entry has version {version}, and this release of larder reads only version {VERSION}"
        ))),
    }
}

struct EntryVisitor<K, V>(PhantomData<(K, V)>);

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Visitor<'de> for EntryVisitor<K, V> {
    type Value = SavedEntry<K, V>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a saved cache entry")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Self::Value, A::Error> {
        fn next<'de, T: Deserialize<'de>, A: SeqAccess<'de>>(
            fields: &mut A,
            name: &'static str,
        ) -> Result<T, A::Error> {
            (fields.next_element()?).ok_or_else(|| de::Error::missing_field(name))
        }
        let fields = &mut fields;
        check_version(next(fields, "version")?)?;
        let saved_at = next(fields, "saved_at")?;
        let state = SavedState {
            age: next(fields, "age")?,
            fixed_left: next::<Option<_>, _>(fields, "write_left")?.unwrap_or(NEVER),
            idle_left: next::<Option<_>, _>(fields, "access_left")?.unwrap_or(NEVER),
            custom_left: next::<Option<_>, _>(fields, "custom_left")?.unwrap_or(NEVER),
            worth: next(fields, "rank")?,
        };
        Ok(SavedEntry {
            key: next(fields, "key")?,
            value: next(fields, "value")?,
            saved_at,
            state,
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Self::Value, A::Error> {
        fn required<T, E: de::Error>(field: Option<T>, name: &'static str) -> Result<T, E> {
            field.ok_or_else(|| E::missing_field(name))
        }
        let (mut version, mut saved_at, mut age, mut worth) = (None, None, None, None);
        // Formats that have no null, such as TOML, leave these out.
        let (mut write_left, mut access_left, mut custom_left) = (None, None, None);
        let (mut key, mut value) = (None, None);
        while let Some(Field(name)) = fields.next_key()? {
            match name {
                "version" => version = Some(check_version::<A::Error>(fields.next_value()?)?),
                "saved_at" => saved_at = Some(fields.next_value()?),
                "age" => age = Some(fields.next_value()?),
                "write_left" => write_left = fields.next_value()?,
                "access_left" => access_left = fields.next_value()?,
                "custom_left" => custom_left = fields.next_value()?,
                "rank" => worth = Some(fields.next_value()?),
                "key" => key = Some(fields.next_value()?),
                "value" => value = Some(fields.next_value()?),
                _ => drop(fields.next_value::<IgnoredAny>()?),
            }
        }
        required::<_, A::Error>(version, "version")?;
        Ok(SavedEntry {
            key: or_none(key, "key")?,
            value: or_none(value, "value")?,
            saved_at: required(saved_at, "saved_at")?,
            state: SavedState {
                age: required(age, "age")?,
                fixed_left: write_left.unwrap_or(NEVER),
                idle_left: access_left.unwrap_or(NEVER),
                custom_left: custom_left.unwrap_or(NEVER),
                worth: required(worth, "rank")?,
            },
        })
    }
}

/// A key or a value that has been read, or else its type's `None`, which a format with no null leaves out.
fn or_none<'de, T: Deserialize<'de>, E: de::Error>(
    read: Option<T>,
    name: &'static str,
) -> Result<T, E> {
    read.map_or_else(|| T::deserialize(LeftOut(name, PhantomData)), Ok)
}

/// The input for a field that is not there. Only an `Option` can be made from it.
struct LeftOut<E>(&'static str, PhantomData<E>);

impl<'de, E: de::Error> Deserializer<'de> for LeftOut<E> {
    type Error = E;

    fn deserialize_any<T: Visitor<'de>>(self, _: T) -> Result<T::Value, E> {
        Err(E::missing_field(self.0))
    }

    fn deserialize_option<T: Visitor<'de>>(self, visitor: T) -> Result<T::Value, E> {
        visitor.visit_none()
    }

    fn deserialize_newtype_struct<T: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: T,
    ) -> Result<T::Value, E> {
        visitor.visit_newtype_struct(self)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

/// One of [`FIELDS`], or an empty name for any other. Some formats give a field by its position.
struct Field(&'static str);

impl<'de> Deserialize<'de> for Field {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_identifier(Field(""))
    }
}

impl Visitor<'_> for Field {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the name of a field of a saved cache entry")
    }

    fn visit_u64<E: de::Error>(self, position: u64) -> Result<Self, E> {
        let known = usize::try_from(position).ok().and_then(|at| FIELDS.get(at));
        Ok(known.map_or(self, |name| Self(name)))
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self, E> {
        self.visit_bytes(name.as_bytes())
    }

    fn visit_bytes<E: de::Error>(self, name: &[u8]) -> Result<Self, E> {
        let known = FIELDS.iter().find(|field| field.as_bytes() == name);
        Ok(known.map_or(self, |name| Self(name)))
    }
}
