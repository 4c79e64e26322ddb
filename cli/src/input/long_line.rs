//! A block of JSON whose changes are handed on one by one, and never held together.

use std::{collections::HashSet, fmt};

use anyhow::Result;
use serde::{
    Deserializer,
    de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor},
};
use serde_json::{Map, Value};

use super::json_change::ChangeFields;

/// Takes the name of a store, and then each of its changes with its position.
type Add<'a> = dyn FnMut(&str, usize, Option<ChangeFields<'_>>) -> Result<()> + 'a;

/// Gives the block's other fields, as a JSON object.
pub(super) struct LongLine<'a, 'b>(pub &'a mut Add<'b>);

struct Stores<'a, 'b>(&'a mut Add<'b>);

struct Changes<'a, 'b>(&'a str, &'a mut Add<'b>);

impl<'de> DeserializeSeed<'de> for LongLine<'_, '_> {
    type Value = Vec<u8>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Vec<u8>, D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for LongLine<'_, '_> {
    type Value = Vec<u8>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a block")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Vec<u8>, A::Error> {
        let mut fields = Map::new();
        while let Some(name) = map.next_key::<String>()? {
            let value = match &*name {
                _ if fields.contains_key(&name) => {
                    return Err(A::Error::custom(format!("duplicate field `{name}`")));
                }
                "changes" => map.next_value_seed(Stores(self.0)).map(|()| Value::Null)?,
                _ => map.next_value()?,
            };
            fields.insert(name, value);
        }
        serde_json::to_vec(&fields).map_err(A::Error::custom)
    }
}

impl<'de> DeserializeSeed<'de> for Stores<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Stores<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object with a field for each store")
    }

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let mut seen = HashSet::new();
        while let Some(name) = map.next_key::<String>()? {
            if !seen.insert(name.clone()) {
                return Err(A::Error::custom(format!("duplicate store {name:?}")));
            }
            map.next_value_seed(Changes(&name, self.0))?;
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Changes<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_seq(self)
    }
}

impl<'de> Visitor<'de> for Changes<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut changes: A) -> Result<(), A::Error> {
        let Self(store, add) = self;
        let explain = |error| A::Error::custom(format!("{error:#}"));
        add(store, 0, None).map_err(explain)?;
        let mut position = 0;
        while let Some(change) = changes.next_element()? {
            add(store, position, Some(change)).map_err(explain)?;
            position += 1;
        }
        Ok(())
    }
}
