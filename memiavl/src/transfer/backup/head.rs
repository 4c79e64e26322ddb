//! The one object that changes with each block. It names a manifest, and adds the blocks after it.

use serde::{Deserialize, Serialize};
use snapshot_format::{FormatError, Hash, Version, envelope::Envelope, settings::IavlRules};

use super::{
    bucket::{Bucket, Role},
    download::read_small,
    id,
    manifest::{LogRange, Manifest},
};
use crate::{
    Error, Result,
    error::{InFile, none_if_damaged},
    limits::within,
};

pub(super) const HEAD: &str = "head";
const MAX_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Head {
    /// Its id.
    pub manifest: String,
    /// These three are the manifest's, so that a reader who keeps up need not fetch that.
    pub branch: u64,
    pub rules: Option<IavlRules>,
    pub sei: bool,
    pub version: Version,
    /// Go's log entries have none.
    pub app_hash: Option<Hash>,
    /// All blocks after the manifest's, through `version`.
    pub tail: Vec<LogRange>,
    /// The last small ranges that larger ones have replaced, for readers who are just behind.
    pub replaced: Vec<LogRange>,
}

impl Envelope for Head {
    const MAGIC: [u8; 4] = *b"MHED";
}

impl Head {
    pub(super) fn of(id: &str, manifest: &Manifest) -> Self {
        let Manifest { branch, rules, sei, version, app_hash, .. } = *manifest;
        let (tail, replaced) = Default::default();
        Self { manifest: id.to_owned(), branch, rules, sei, version, app_hash, tail, replaced }
    }

    /// `None` if there is none, as where only an earlier release has made backups.
    pub(super) fn read(bucket: &Bucket) -> Result<Option<Self>> {
        let bytes = read_small(bucket, HEAD, MAX_BYTES)?;
        bytes.map(|bytes| Self::parse(&bytes).in_file(bucket.url_of(HEAD).as_ref())).transpose()
    }

    /// The same for those who replace a damaged one.
    pub(super) fn read_if_sound(bucket: &Bucket) -> Result<Option<Self>> {
        Ok(none_if_damaged(Self::read(bucket))?.flatten())
    }

    fn parse(bytes: &[u8]) -> Result<Self, FormatError> {
        if bytes.len() > MAX_BYTES {
            return Err(FormatError::Malformed(format!("it is larger than {MAX_BYTES} bytes")));
        }
        let mut head = Self::decode(bytes)?;
        head.tail.iter_mut().chain(&mut head.replaced).for_each(|range| range.is_tail = true);
        head.check().map_err(FormatError::Malformed).map(|()| head)
    }

    fn check(&self) -> Result<(), String> {
        id::number_of(&self.manifest).ok_or("it names no manifest")?;
        self.ranges().try_for_each(LogRange::check)?;
        let is_whole = self.tail.array_windows().all(|[a, b]| a.last == b.first - 1)
            && self.tail.last().is_none_or(|last| last.last == self.version)
            && self.replaced.iter().all(|range| range.last <= self.version);
        is_whole.then_some(()).ok_or(format!("its blocks do not lead to version {}", self.version))
    }

    /// Returns its length.
    pub(super) fn write(&self, bucket: &Bucket, role: Role<'_>) -> Result<u64> {
        let bytes = self.encode().in_file(HEAD.as_ref())?;
        within("the size of the head", bytes.len() as u64, MAX_BYTES as u64)?;
        bucket.replace(HEAD, bytes, role)
    }

    pub(super) fn ranges(&self) -> impl Iterator<Item = &LogRange> {
        self.tail.iter().chain(&self.replaced)
    }

    /// Its manifest, as if that had been made at the head's version.
    pub(super) fn extend(&self, mut manifest: Manifest, bucket: &Bucket) -> Result<Manifest> {
        if self.tail.is_empty() {
            return Ok(manifest);
        }
        manifest.log.extend(self.tail.iter().cloned());
        (manifest.version, manifest.app_hash) = (self.version, self.app_hash);
        let misfit = |why| format!("it does not fit backup {}: {why}", self.manifest);
        manifest.check().map_err(|why| Error::corrupt(bucket.url_of(HEAD), misfit(why)))?;
        Ok(manifest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transfer::backup::{connect::connect, object::Blob};

    fn with_blocks(count: Version) -> Head {
        let blob = Blob { hash: Hash::EMPTY, len: 100, stored_len: 50 };
        let block = |version| LogRange { first: version, last: version, blob, is_tail: true };
        Head {
            manifest: id::id(1, 7),
            branch: 0,
            rules: None,
            sei: false,
            version: count,
            app_hash: None,
            tail: (1..=count).map(block).collect(),
            replaced: vec![block(1)],
        }
    }

    #[test]
    fn largest_head_is_read_back_and_a_larger_one_neither_written_nor_read() {
        let dir = tempfile::tempdir().unwrap();
        let bucket = connect(&format!("file://{}", dir.path().display()), &[]).unwrap();
        let (largest, larger) = (with_blocks(18_722), with_blocks(18_723));
        largest.write(&bucket, Role::Transfer).unwrap();
        assert!(matches!(larger.write(&bucket, Role::Transfer), Err(Error::Limit { .. })));
        assert!(Head::read(&bucket).unwrap() == Some(largest));
        let refusal = Head::parse(&larger.encode().unwrap()).unwrap_err();
        assert!(refusal.to_string().contains("larger than 1048576 bytes"), "{refusal}");
    }

    #[test]
    fn impossible_heads_are_refused() {
        let edits: [fn(&mut Head); 7] = [
            |head| head.manifest = "../1-00000007".into(),
            |head| head.version += 1,
            |head| _ = head.tail.remove(1),
            |head| head.tail[0].first = 0,
            |head| head.tail[1].blob.len = u64::MAX,
            |head| head.replaced[0].last = 4,
            |head| head.replaced[0].first = 2,
        ];
        for (number, edit) in edits.into_iter().enumerate() {
            let mut head = with_blocks(3);
            edit(&mut head);
            assert!(Head::parse(&head.encode().unwrap()).is_err(), "edit {number}");
        }
    }
}
