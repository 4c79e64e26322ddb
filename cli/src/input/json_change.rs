//! One change of a block, as JSON gives it.

use std::borrow::Cow;

use anyhow::{Context, Result, bail};
use serde::Deserialize;

use super::block::{Change, field_path};
use crate::bytes::decode_hex_into;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a key")]
pub(super) struct ChangeFields<'a> {
    #[serde(borrow)]
    key: Hex<'a>,
    value: Option<Hex<'a>>,
    #[serde(default)]
    delete: bool,
}

#[derive(Deserialize)]
#[serde(transparent)]
struct Hex<'a>(#[serde(borrow)] Cow<'a, str>);

impl ChangeFields<'_> {
    /// Appends the key and the value to `bytes`.
    pub fn decode(self, store: &str, position: usize, bytes: &mut Vec<u8>) -> Result<Change> {
        let Self { key, value, delete } = self;
        let mut decode = |field: &str, hex: Hex<'_>| {
            let start = bytes.len();
            decode_hex_into(&hex.0, bytes)
                .with_context(|| format!("{}.{field}", field_path(store, position)))?;
            anyhow::Ok(start..bytes.len())
        };
        if value.is_some() == delete {
            bail!(
                "{}: it needs either a value or \"delete\":true, and not both",
                field_path(store, position)
            );
        }
        let key = decode("key", key)?;
        Ok(Change { key, value: value.map(|value| decode("value", value)).transpose()? })
    }
}
