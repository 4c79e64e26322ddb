//! Log entries, as Cronos and Sei write them.

use std::time::SystemTime;

use prost::Message;

use crate::{
    FormatError, Version,
    seal::{EntryFormat, Seal, TIMED_HEAD_LEN},
    time::{TIME_LEN, encode_field},
    wire::{Value, field_len, put_bytes, put_field_head, take_bytes, take_field},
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
    /// Its size in an encoded change set.
    #[inline]
    pub fn encoded_len(&self) -> usize {
        field_len(self.fields_len())
    }

    #[inline]
    fn fields_len(&self) -> usize {
        // proto3 leaves out empty fields.
        let of = |bytes: &[u8]| if bytes.is_empty() { 0 } else { field_len(bytes.len()) };
        of(self.key) + self.value.map_or(DELETE.len(), of)
    }

    /// Appends all of its encoding but the bytes of the value, which come last.
    #[inline]
    fn encode_head(&self, out: &mut Vec<u8>) {
        put_field_head(out, 1, self.fields_len());
        if self.value.is_none() {
            out.extend_from_slice(&DELETE);
        }
        if !self.key.is_empty() {
            put_field_head(out, 2, self.key.len());
            out.extend_from_slice(self.key);
        }
        if let Some(value @ [_, ..]) = self.value {
            put_field_head(out, 3, value.len());
        }
    }
}

const DELETE: [u8; 2] = [1 << 3, 1];

/// Starts a change set that has a [shape](crate::nodes::Step): the field of the changes with a wrong
/// type, so that Go refuses the entry and does not replay it to another root, and the shape's tag.
const SHAPE_HEAD: [u8; 3] = [1 << 3, 1, 2 << 3 | 2];

/// What a shape adds to the size of a change set.
pub fn shape_len(shape: &[u8]) -> usize {
    if shape.is_empty() { 0 } else { SHAPE_HEAD.len() - 1 + field_len(shape.len()) }
}

fn wrong_type() -> FormatError {
    FormatError::malformed("a field has the wrong wire type")
}

/// The changes in an encoded change set, in order.
#[derive(Debug, Clone, Copy)]
pub struct Changes<'a>(pub &'a [u8]);

impl<'a> Changes<'a> {
    /// The shape of the tree after the changes; empty if applying them gives it.
    pub fn shape(self) -> &'a [u8] {
        let after_head = self.0.strip_prefix(&SHAPE_HEAD);
        after_head.and_then(|mut rest| take_bytes(&mut rest)).unwrap_or_default()
    }

    #[inline]
    fn take(&mut self) -> Result<Option<Change<'a>>, FormatError> {
        let mut pair = loop {
            if self.0.is_empty() {
                return Ok(None);
            }
            match take_field(&mut self.0)? {
                (1, Value::Bytes(pair)) => break pair,
                (1, Value::Varint(1)) if self.0.starts_with(&SHAPE_HEAD[2..]) => {}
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
    /// The block's time, which only we record.
    pub time: Option<SystemTime>,
    /// Applied first, in order.
    pub upgrades: Vec<UpgradeRecord>,
    /// Each changed store's name and changes.
    pub change_sets: Vec<(&'a str, Changes<'a>)>,
}

impl<'a> Entry<'a> {
    /// Reads an entry, without its length. Changes are checked as they are iterated.
    pub fn decode(mut bytes: &'a [u8], dialect: Dialect) -> Result<Self, FormatError> {
        let shift = u64::from(dialect == Dialect::Sei);
        let mut entry = Self { time: Seal::time_in(bytes)?, ..Self::default() };
        if entry.time.is_some() {
            bytes = bytes.get(TIMED_HEAD_LEN..).unwrap_or_default();
        }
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

    /// Whether one of its change sets has a shape.
    pub fn has_shape(&self) -> bool {
        self.change_sets.iter().any(|(_, changes)| !changes.shape().is_empty())
    }
}

/// The changes to one store that a [`NewEntry`] records.
pub trait ChangeSet {
    /// The sum of their [sizes](Change::encoded_len), and that of the [shape](shape_len).
    fn encoded_len(&self) -> usize;
    /// See [`Changes::shape`].
    fn shape(&self) -> &[u8] {
        &[]
    }
    /// The changes, in order.
    fn changes(&self) -> impl Iterator<Item = Change<'_>>;
}

/// A block that is to be written to the log, in Cronos's dialect.
#[derive(Debug)]
pub struct NewEntry<'a, C> {
    /// The block's time.
    pub time: Option<SystemTime>,
    /// Applied first, in order.
    pub upgrades: &'a [UpgradeRecord],
    /// Each changed store's name and changes.
    pub change_sets: Vec<(&'a str, &'a C)>,
}

impl<C: ChangeSet> NewEntry<'_, C> {
    /// The size of all that follows the seal.
    pub fn body_len(&self) -> usize {
        let sets = self.change_sets.iter().map(|(name, set)| named_len(name, *set));
        let fields = sets.chain(self.upgrades.iter().map(Message::encoded_len)).map(field_len);
        self.time_len() + fields.sum::<usize>()
    }

    fn time_len(&self) -> usize {
        self.time.map_or(0, |_| TIME_LEN)
    }

    /// What its seal must say.
    pub fn format(&self) -> EntryFormat {
        if self.time.is_some() {
            EntryFormat::Timed
        } else if self.change_sets.iter().any(|(_, set)| !set.shape().is_empty()) {
            EntryFormat::Shaped
        } else {
            EntryFormat::Plain
        }
    }

    /// Each value, with its offset in the body.
    pub fn values(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let mut next_set = self.time_len();
        self.change_sets.iter().flat_map(move |&(name, set)| {
            next_set += field_len(named_len(name, set));
            let mut end = next_set - field_len(name.len()) - set.encoded_len();
            end += shape_len(set.shape());
            set.changes().filter_map(move |change| {
                end += change.encoded_len();
                change.value.map(|value| (end - value.len(), value))
            })
        })
    }

    /// Appends the body to `buffer`, and empties that into `drain` to keep it near `limit` bytes:
    /// a genesis block can hold gigabytes. The end of the body always stays in the buffer.
    pub fn encode_body<E>(
        &self,
        buffer: &mut Vec<u8>,
        limit: usize,
        mut drain: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        if let Some(time) = self.time {
            buffer.extend(encode_field(time));
        }
        for &(name, set) in &self.change_sets {
            put_field_head(buffer, 1, named_len(name, set));
            put_field_head(buffer, 1, set.encoded_len());
            if !set.shape().is_empty() {
                buffer.extend(SHAPE_HEAD);
                put_bytes(buffer, set.shape());
            }
            for change in set.changes() {
                change.encode_head(buffer);
                let value = change.value.unwrap_or_default();
                if buffer.len() + value.len() > limit {
                    drain(buffer)?;
                    buffer.clear();
                }
                match value.len() > limit {
                    true => drain(value)?,
                    false => buffer.extend_from_slice(value),
                }
            }
            put_field_head(buffer, 2, name.len());
            buffer.extend(name.as_bytes());
        }
        for upgrade in self.upgrades {
            put_field_head(buffer, 2, upgrade.encoded_len());
            buffer.extend(upgrade.encode_to_vec());
        }
        Ok(())
    }
}

fn named_len(name: &str, set: &impl ChangeSet) -> usize {
    field_len(set.encoded_len()) + field_len(name.len())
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
    use crate::wire::put_uvarint;

    impl ChangeSet for [Change<'_>; 4] {
        fn encoded_len(&self) -> usize {
            self.iter().map(Change::encoded_len).sum()
        }

        fn changes(&self) -> impl Iterator<Item = Change<'_>> {
            self.iter().copied()
        }
    }

    #[test]
    fn entry_round_trips_through_a_buffer_of_any_size() {
        let changes = [
            Change { key: b"a", value: Some(&[7; 300]) },
            Change { key: b"", value: Some(b"") },
            Change { key: b"a", value: None },
            Change { key: b"b", value: Some(b"last") },
        ];
        let upgrades = [UpgradeRecord { name: "b".into(), rename_from: "c".into(), delete: false }];
        for (limit, upgrades) in (0..700).flat_map(|limit| [(limit, &upgrades[..]), (limit, &[])]) {
            let entry = NewEntry {
                time: None,
                upgrades,
                change_sets: vec![("a", &changes), ("b", &changes)],
            };
            let (mut body, mut buffer) = (Vec::new(), Vec::new());
            let drain = |piece: &[u8]| std::io::Write::write_all(&mut body, piece);
            entry.encode_body(&mut buffer, limit, drain).unwrap();
            assert!((1..=limit + 11).contains(&buffer.len()));
            body.extend(buffer);
            assert_eq!(body.len(), entry.body_len());
            let found = entry.values().filter(|&(at, value)| body[at..].starts_with(value));
            assert_eq!(found.count(), 6);

            let decoded = Entry::decode(&body, Dialect::Cronos).unwrap();
            assert_eq!(decoded.upgrades, upgrades);
            let [("a", _), ("b", second)] = decoded.change_sets[..] else { panic!("{decoded:?}") };
            assert_eq!(second.collect::<Result<Vec<_>, _>>().unwrap(), changes);
        }
    }

    #[test]
    fn time_is_read_only_right_after_a_seal() {
        let changes = [Change { key: b"a", value: Some(b"value") }; 4];
        let time = Some(SystemTime::UNIX_EPOCH);
        let entry = NewEntry { time, upgrades: &[], change_sets: vec![("a", &changes)] };
        let mut body = Vec::new();
        entry.encode_body(&mut body, usize::MAX, |_| Err(())).unwrap();
        assert_eq!((body.len(), entry.format()), (entry.body_len(), EntryFormat::Timed));
        assert!(entry.values().all(|(at, value)| body[at..].starts_with(value)));

        let read = |parts: &[&[u8]]| {
            Entry::decode(&parts.concat(), Dialect::Cronos)
                .map(|it| (it.time, it.change_sets.len()))
        };
        let (field, sets) = body.split_at(TIME_LEN);
        assert_eq!(read(&[&Seal::BLANK, field, sets]), Ok((time, 1)));
        assert_eq!(read(&[&Seal::BLANK, sets]), Ok((None, 1)));
        assert!(read(&[field, sets]).is_err() && read(&[&Seal::BLANK, sets, field]).is_err());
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
