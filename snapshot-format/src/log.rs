//! Log entries, as Cronos and Sei write them.

use prost::Message;

use crate::{
    FormatError, Version,
    seal::{SEAL_LEN, Seal},
    wire::{Value, field_len, put_field_head, put_uvarint, take_field},
};

/// One write to a store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Change<'a> {
    /// The key.
    pub key: &'a [u8],
    /// The new value, or `None` to remove the key.
    pub value: Option<&'a [u8]>,
}

impl Change<'_> {
    /// Appends this change to an encoded change set.
    #[inline]
    pub fn encode(&self, change_set: &mut Vec<u8>) {
        // proto3 leaves out empty fields.
        let fields = [(2, self.key), (3, self.value.unwrap_or_default())];
        let present = || fields.iter().filter(|(_, bytes)| !bytes.is_empty());
        let delete: &[u8] = if self.value.is_none() { &[1 << 3, 1] } else { &[] };
        let len = delete.len() + present().map(|(_, bytes)| field_len(bytes.len())).sum::<usize>();
        change_set.reserve(field_len(len));
        put_field_head(change_set, 1, len);
        change_set.extend_from_slice(delete);
        for (number, bytes) in present() {
            put_field_head(change_set, *number, bytes.len());
            change_set.extend_from_slice(bytes);
        }
    }
}

fn wrong_type() -> FormatError {
    FormatError::malformed("a field has the wrong wire type")
}

/// The changes in an encoded change set, in order.
#[derive(Debug, Clone, Copy)]
pub struct Changes<'a>(pub &'a [u8]);

impl<'a> Changes<'a> {
    #[inline]
    fn take(&mut self) -> Result<Option<Change<'a>>, FormatError> {
        let mut pair = loop {
            if self.0.is_empty() {
                return Ok(None);
            }
            match take_field(&mut self.0)? {
                (1, Value::Bytes(pair)) => break pair,
                (1, _) => return Err(wrong_type()),
                _ => {}
            }
        };
        let (mut delete, mut key, mut value) = (false, &[][..], &[][..]);
        while !pair.is_empty() {
            match take_field(&mut pair)? {
                (1, Value::Varint(flag)) => delete = flag != 0,
                (2, Value::Bytes(bytes)) => key = bytes,
                (3, Value::Bytes(bytes)) => value = bytes,
                (1..=3, _) => return Err(wrong_type()),
                _ => {}
            }
        }
        Ok(Some(Change { key, value: (!delete).then_some(value) }))
    }
}

impl<'a> Iterator for Changes<'a> {
    type Item = Result<Change<'a>, FormatError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.take().inspect_err(|_| self.0 = &[]).transpose()
    }
}

/// A store added, renamed or deleted.
#[derive(Clone, PartialEq, Eq, Message)]
pub struct UpgradeRecord {
    /// The store; its new name in a rename.
    #[prost(string, tag = "1")]
    pub name: String,
    /// The old name in a rename, else empty.
    #[prost(string, tag = "2")]
    pub rename_from: String,
    /// Whether the store is deleted.
    #[prost(bool, tag = "3")]
    pub delete: bool,
}

/// Whose field numbers an entry uses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// Cronos's, and ours.
    Cronos,
    /// Sei's, which start with the version.
    Sei,
}

/// One block in the log.
#[derive(Debug, Default)]
pub struct Entry<'a> {
    /// The version, which only Sei records.
    pub version: Option<Version>,
    /// Applied first, in order.
    pub upgrades: Vec<UpgradeRecord>,
    /// Each changed store's name and changes.
    pub change_sets: Vec<(&'a str, Changes<'a>)>,
}

impl<'a> Entry<'a> {
    /// Reads an entry, without its length. Changes are checked as they are iterated.
    pub fn decode(mut bytes: &'a [u8], dialect: Dialect) -> Result<Self, FormatError> {
        let shift = u64::from(dialect == Dialect::Sei);
        let mut entry = Self::default();
        while !bytes.is_empty() {
            let (number, value) = take_field(&mut bytes)?;
            match (number - shift, value) {
                (0, Value::Varint(version)) => {
                    let narrowed = version.try_into();
                    entry.version = Some(narrowed.map_err(|_| FormatError::no_version(version))?);
                }
                (1, Value::Bytes(named)) => entry.change_sets.push(decode_change_set(named)?),
                (2, Value::Bytes(upgrade)) => {
                    let upgrade = UpgradeRecord::decode(upgrade).map_err(FormatError::malformed)?;
                    entry.upgrades.push(upgrade);
                }
                (0..=2, _) => return Err(wrong_type()),
                // Go would skip it, but writes none, and it is how a damaged tag looks.
                _ if number == 15 => {}
                _ => return Err(FormatError::malformed(format!("unknown field {number}"))),
            }
        }
        Ok(entry)
    }

    /// Hands `write` the length, seal and body of this entry as pieces, in Cronos's dialect.
    /// The change sets are not copied: a genesis block can hold gigabytes.
    pub fn write_sealed<T>(&self, seal: &Seal, write: impl FnOnce(&[&[u8]]) -> T) -> T {
        // What stands before each change set, and what follows the last.
        let mut joints = vec![Vec::new(); self.change_sets.len() + 1];
        for (position, (name, changes)) in self.change_sets.iter().enumerate() {
            let len = changes.0.len();
            put_field_head(&mut joints[position], 1, field_len(len) + field_len(name.len()));
            put_field_head(&mut joints[position], 1, len);
            put_field_head(&mut joints[position + 1], 2, name.len());
            joints[position + 1].extend(name.as_bytes());
        }
        let tail = &mut joints[self.change_sets.len()];
        for upgrade in &self.upgrades {
            put_field_head(tail, 2, upgrade.encoded_len());
            tail.extend(upgrade.encode_to_vec());
        }

        let mut pieces: Vec<&[u8]> = vec![&[], &joints[0]];
        for ((_, changes), joint) in self.change_sets.iter().zip(&joints[1..]) {
            pieces.extend([changes.0, joint]);
        }
        let body_len: usize = pieces.iter().map(|piece| piece.len()).sum();
        let mut head = Vec::new();
        put_uvarint(&mut head, (SEAL_LEN + body_len) as u64);
        head.extend(seal.encode(&pieces));
        pieces[0] = &head;
        write(&pieces)
    }
}

fn decode_change_set(mut bytes: &[u8]) -> Result<(&str, Changes<'_>), FormatError> {
    let (mut name, mut changes) = ("", Changes(&[]));
    while !bytes.is_empty() {
        match take_field(&mut bytes)? {
            (1, Value::Bytes(set)) => changes = Changes(set),
            (2, Value::Bytes(text)) => {
                name = str::from_utf8(text).map_err(FormatError::malformed)?
            }
            _ => return Err(FormatError::malformed("a change set has an unknown field")),
        }
    }
    Ok((name, changes))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Hash, wire::take_uvarint};

    #[test]
    fn sealed_entry_round_trips() {
        let changes = [
            Change { key: b"a", value: Some(&[7; 300]) },
            Change { key: b"", value: Some(b"") },
            Change { key: b"a", value: None },
        ];
        let mut encoded = Vec::new();
        changes.iter().for_each(|change| change.encode(&mut encoded));
        let entry = Entry {
            version: None,
            upgrades: vec![UpgradeRecord {
                name: "b".into(),
                rename_from: "c".into(),
                delete: false,
            }],
            change_sets: vec![("a", Changes(&encoded)), ("b", Changes(&encoded))],
        };
        let seal = Seal { writer: 1, version: 2, synced: 1, app_hash: Hash::EMPTY };
        let framed = entry.write_sealed(&seal, |pieces| pieces.concat());

        let mut bytes = framed.as_slice();
        assert_eq!(take_uvarint(&mut bytes), Some(bytes.len() as u64));
        assert_eq!(Seal::decode(bytes), Ok(Some(seal)));
        let decoded = Entry::decode(bytes, Dialect::Cronos).unwrap();
        assert_eq!(decoded.upgrades, entry.upgrades);
        let [("a", _), ("b", second)] = decoded.change_sets[..] else { panic!("{decoded:?}") };
        assert_eq!(second.collect::<Result<Vec<_>, _>>().unwrap(), changes);
    }

    #[test]
    fn last_version_of_seis_is_read_and_a_later_one_refused() {
        let version_of = |version| {
            let mut bytes = vec![1 << 3];
            put_uvarint(&mut bytes, version);
            Entry::decode(&bytes, Dialect::Sei).map(|entry| entry.version)
        };
        assert_eq!(version_of(Version::MAX.into()), Ok(Some(Version::MAX)));
        assert_eq!(version_of(1 << 32), Err(FormatError::no_version(1u64 << 32)));
    }
}
