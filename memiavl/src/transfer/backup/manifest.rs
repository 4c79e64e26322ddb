//! What one backup consists of. It comes from a bucket, so nothing in it is taken on trust.

use std::{collections::HashSet, ops::RangeInclusive};

use serde::{Deserialize, Serialize};
use snapshot_format::{
    FormatError, Hash, Version,
    envelope::{Envelope, MAX_LEN},
    settings::IavlRules,
};

use super::object::{Blob, LOG, TAIL, piece_name, range_name};
use crate::{
    directory::Versions, error::InFile, layer::file, limits::within, snapshot::dir,
    state::check_store_names,
};

/// A longer file is cut into several objects, so that an interruption loses little.
pub(super) const PIECE_BYTES: usize = 64 << 20;
/// A range ends with one entry, which may be a whole genesis.
pub(super) const MAX_RANGE_BYTES: u64 = 16 << 30;
pub(super) const SNAPSHOT_FILES: [&str; 3] = [dir::METADATA, dir::EXTRAS, dir::HEADER];
const STORE_FILES: [&str; 6] =
    [file::METADATA, file::NODES, file::BRANCHES, file::LEAVES, file::KVS, file::CHECKSUMS];
// The end of the year 9999.
const MAX_CREATED: u64 = 253_402_300_799;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Manifest {
    /// Seconds since 1970.
    pub created: u64,
    /// The database's directory. It is only shown and compared.
    pub source: String,
    pub branch: u64,
    pub version: Version,
    /// Go's log entries have none.
    pub app_hash: Option<Hash>,
    pub rules: Option<IavlRules>,
    /// Whether the log's entries are Sei's.
    pub sei: bool,
    /// The snapshots that a restore can start from, oldest first.
    pub snapshots: Vec<Version>,
    pub files: Vec<File>,
    /// All entries after the oldest snapshot, through `version`, but for those that are lost.
    pub log: Vec<LogRange>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct File {
    /// Within the database's directory.
    pub path: String,
    pub pieces: Vec<Blob>,
}

/// A file's snapshot, and its store if it is in one.
pub(super) type Place<'a> = (Version, Option<&'a str>);

/// Entries of the log, framed as in a segment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct LogRange {
    pub first: Version,
    pub last: Version,
    pub blob: Blob,
    /// Whether the head lists it.
    #[serde(skip)]
    pub is_tail: bool,
}

impl Envelope for Manifest {
    const MAGIC: [u8; 4] = *b"MBAK";
}

/// Format 2 is that of an archive whose log has gaps.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
struct WithGaps(Manifest);

impl Envelope for WithGaps {
    const MAGIC: [u8; 4] = Manifest::MAGIC;
    const FORMAT: u32 = 2;
}

/// Format 3 has block times among its files, whose names earlier releases take for damage. Its log
/// may have gaps too.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
struct WithTimes(Manifest);

impl Envelope for WithTimes {
    const MAGIC: [u8; 4] = Manifest::MAGIC;
    const FORMAT: u32 = 3;
}

impl LogRange {
    pub(super) fn name(&self) -> String {
        range_name(if self.is_tail { TAIL } else { LOG }, self.first..=self.last, self.blob.hash)
    }

    pub(super) fn has(&self, version: Version) -> bool {
        (self.first..=self.last).contains(&version)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        if self.first == 0 || self.last < self.first {
            return Err(format!("its log is invalid at version {}", self.first));
        }
        if self.blob.len > MAX_RANGE_BYTES {
            return Err(format!(
                "the range of its log that ends at version {} is larger than the limit of {MAX_RANGE_BYTES} bytes",
                self.last
            ));
        }
        Ok(())
    }
}

impl File {
    /// `None` unless the path is one that a snapshot can have, which keeps it within the directory.
    pub(super) fn place(&self) -> Option<Place<'_>> {
        let (snapshot, rest) = self.path.split_once('/')?;
        let version = dir::parse(snapshot)?;
        match rest.split_once('/') {
            None => {
                (SNAPSHOT_FILES.contains(&rest) || rest == dir::TIME).then_some((version, None))
            }
            Some((store, name)) => (STORE_FILES.contains(&name)
                && check_store_names([store]).is_ok())
            .then_some((version, Some(store))),
        }
    }
}

impl Manifest {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, FormatError> {
        let (manifest, may_have_gaps) = match Self::decode(bytes) {
            Err(FormatError::Newer { found: WithGaps::FORMAT, .. }) => {
                (WithGaps::decode(bytes)?.0, true)
            }
            Err(FormatError::Newer { .. }) => (WithTimes::decode(bytes)?.0, true),
            decoded => (decoded?, false),
        };
        manifest.check().map_err(FormatError::Malformed)?;
        match manifest.lost_blocks().first().filter(|_| !may_have_gaps) {
            Some((first, _)) => {
                Err(FormatError::Malformed(format!("its log lacks version {first}")))
            }
            None => Ok(manifest),
        }
    }

    pub(super) fn to_bytes(&self) -> crate::Result<Vec<u8>> {
        let is_time = |file: &File| file.path.split_once('/').is_some_and(|it| it.1 == dir::TIME);
        let bytes = if self.files.iter().any(is_time) {
            WithTimes(self.clone()).encode()
        } else if !self.lost_blocks().is_empty() {
            WithGaps(self.clone()).encode()
        } else {
            self.encode()
        };
        let bytes = bytes.in_file(self.source.as_ref())?;
        // Decoding counts a little more against the limit than there is.
        within("the size of the manifest", bytes.len() as u64, MAX_LEN as u64 / 2)?;
        Ok(bytes)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let (Some(&oldest), Some(&newest)) = (self.snapshots.first(), self.snapshots.last()) else {
            return Err("it has no snapshot".into());
        };
        if !self.snapshots.is_sorted_by(|a, b| a < b) || newest > self.version {
            return Err("its snapshots are out of order".into());
        }
        if self.created > MAX_CREATED {
            return Err("its date is impossible".into());
        }
        let mut paths = HashSet::new();
        for file in &self.files {
            let problem = if file.place().is_none() {
                "is not that of a snapshot's file"
            } else if !paths.insert(&file.path) {
                "is listed twice"
            } else if file.pieces.iter().any(|piece| !(1..=PIECE_BYTES as u64).contains(&piece.len))
            {
                "has a piece of an impossible length"
            } else {
                continue;
            };
            return Err(format!("the path {:?} {problem}", format!("{:.300}", file.path)));
        }
        let mut reached = oldest;
        for range in &self.log {
            if range.first <= reached {
                return Err(format!("its log is invalid after version {reached}"));
            }
            range.check()?;
            reached = range.last;
        }
        if reached > self.version {
            return Err(format!("its log ends at version {reached}, not {}", self.version));
        }
        match self
            .lost_blocks()
            .iter()
            .find(|(_, last)| self.snapshots.binary_search(last).is_err())
        {
            Some((first, last)) => Err(format!("its log lacks the versions {first} to {last}")),
            None => Ok(()),
        }
    }

    /// The first and last version of each gap in the log. Each ends at a snapshot.
    pub(super) fn lost_blocks(&self) -> Vec<(Version, Version)> {
        let (mut lost, mut reached) = (Vec::new(), self.snapshots.first().copied().unwrap_or(0));
        let ranges = self.log.iter().map(|range| (range.first - 1, range.last));
        for (position, (before, last)) in ranges.chain([(self.version, self.version)]).enumerate() {
            // After the empty snapshot comes the initial version, whatever that is.
            if before > reached && (reached > 0 || position == self.log.len()) {
                lost.push((reached + 1, before));
            }
            reached = last;
        }
        lost
    }

    /// The same for the versions that it cannot restore.
    pub(super) fn lost_versions(&self) -> Vec<(Version, Version)> {
        let kept =
            Vec::from_iter(self.snapshots.iter().map(|&it| Versions { first: it, last: it }));
        let lost = self
            .lost_blocks()
            .into_iter()
            .flat_map(|(first, last)| Versions { first, last }.without(&kept));
        lost.map(|it| (it.first, it.last)).collect()
    }

    /// The newest snapshot that is not newer than `version`.
    pub(super) fn base_of(&self, version: Version) -> Version {
        self.snapshots.iter().copied().rfind(|&base| base <= version).unwrap_or(0)
    }

    /// From the oldest version that it restores to the latest.
    pub(super) fn versions(&self) -> RangeInclusive<Version> {
        let earliest = match self.snapshots.first() {
            Some(&oldest) if oldest > 0 => oldest,
            _ => self.log.first().map_or(0, |range| range.first),
        };
        earliest..=self.version
    }

    /// Each object that it needs, by name; one may come several times.
    pub(super) fn objects(&self) -> impl Iterator<Item = (String, Blob)> {
        let pieces = self.files.iter().flat_map(|file| &file.pieces);
        let ranges = self.log.iter().map(|range| (range.name(), range.blob));
        pieces.map(|piece| (piece_name(piece.hash), *piece)).chain(ranges)
    }
}

#[cfg(test)]
mod tests {
    use std::path::{Component, Path};

    use super::*;

    fn sample() -> Manifest {
        let blob = Blob { hash: Hash::EMPTY, len: 100, stored_len: 50 };
        let file = |version, rest| File {
            path: format!("{}/{rest}", dir::name(version)),
            pieces: vec![blob],
        };
        Manifest {
            created: 1_700_000_000,
            source: "/node/memiavl.db".into(),
            branch: 1,
            version: 30,
            app_hash: Some(Hash::EMPTY),
            rules: Some(IavlRules::V0),
            sei: false,
            snapshots: vec![10, 20],
            files: vec![file(10, "__metadata"), file(10, "ab/kvs"), file(20, "__metadata")],
            log: vec![
                LogRange { first: 11, last: 20, blob, is_tail: false },
                LogRange { first: 21, last: 30, blob, is_tail: false },
            ],
        }
    }

    #[test]
    fn only_a_snapshots_own_paths_pass() {
        let snapshot = dir::name(10);
        let below = [
            "../kvs",
            "./kvs",
            "/kvs",
            "ab/../kvs",
            "ab/kvs/",
            "ab/x",
            "ab",
            "",
            "a\\b/kvs",
            "a\0/kvs",
            "__metadata/kvs",
            "ab/cd/kvs",
            "ab/kvs",
        ];
        let outside = ["/etc/passwd", "../__metadata", "__control", "snapshot-10/__metadata"];
        let below = below.map(|rest| format!("{snapshot}/{rest}"));
        for path in below.into_iter().chain(outside.map(String::from)) {
            let mut manifest = sample();
            manifest.files.push(File { path: path.clone(), pieces: Vec::new() });
            let error = Manifest::parse(&manifest.encode().unwrap()).unwrap_err();
            assert!(error.to_string().contains("the path"), "{path}: {error}");
        }
    }

    #[test]
    fn impossible_lengths_and_versions_are_refused() {
        let edits: [fn(&mut Manifest); 9] = [
            |manifest| manifest.files[0].pieces[0].len = PIECE_BYTES as u64 + 1,
            |manifest| manifest.log[0].blob.len = u64::MAX,
            |manifest| manifest.log[1].first = 22,
            |manifest| manifest.log[1].first = 20,
            |manifest| manifest.log.truncate(1),
            |manifest| manifest.snapshots.clear(),
            |manifest| manifest.snapshots.push(15),
            |manifest| manifest.snapshots.push(31),
            |manifest| manifest.created = u64::MAX,
        ];
        assert_eq!(Manifest::parse(&sample().encode().unwrap()), Ok(sample()));
        for (number, edit) in edits.into_iter().enumerate() {
            let mut manifest = sample();
            edit(&mut manifest);
            assert!(Manifest::parse(&manifest.encode().unwrap()).is_err(), "edit {number}");
        }
    }

    #[test]
    fn largest_piece_range_and_date_pass_and_no_larger_ones() {
        type Field = fn(&mut Manifest) -> &mut u64;
        let fields: [(Field, u64, &str); 3] = [
            (|it| &mut it.files[0].pieces[0].len, 64 << 20, "a piece of an impossible length"),
            (|it| &mut it.log[0].blob.len, 16 << 30, "the limit of 17179869184 bytes"),
            (|it| &mut it.created, MAX_CREATED, "its date is impossible"),
        ];
        for (field, max, refusal) in fields {
            let mut manifest = sample();
            *field(&mut manifest) = max;
            assert_eq!(manifest.check(), Ok(()));
            *field(&mut manifest) += 1;
            assert!(manifest.check().unwrap_err().contains(refusal), "{refusal}");
        }
    }

    #[test]
    fn largest_manifest_is_read_back_and_a_larger_one_not_written() {
        let mut manifest = sample();
        let room = (32 << 20) - manifest.to_bytes().unwrap().len();
        manifest.source += &"x".repeat(room);
        assert!(Manifest::parse(&manifest.to_bytes().unwrap()).unwrap() == manifest);
        manifest.source.push('x');
        let refusal = manifest.to_bytes().err();
        assert!(matches!(refusal, Some(crate::Error::Limit { max: 0x200_0000, .. })));
    }

    #[test]
    fn fuzz_manifest_is_refused_or_harmless() {
        let original = sample().encode().unwrap();
        let rounds = if std::env::var_os("MEMIAVL_TORTURE").is_some() { 1_000_000 } else { 20_000 };
        let mut accepted = 0;
        for seed in 0..rounds {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut bytes = original[..original.len() - 4].to_vec();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                match random.u8(..8) {
                    0 => bytes.truncate(at + 1),
                    1 => bytes.insert(at, random.u8(..)),
                    2 => bytes[at..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
                    3 => bytes[at..].iter_mut().take(2).for_each(|byte| *byte = b'.'),
                    4 => bytes[at] = b'/',
                    _ => bytes[at] ^= 1 << random.u8(..8),
                }
            }
            let unsigned = [&bytes, &original[original.len() - 4..]].concat();
            assert!(unsigned == original || Manifest::parse(&unsigned).is_err(), "seed {seed}");

            // A forger can mend the checksum.
            bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
            let Ok(manifest) = Manifest::parse(&bytes) else { continue };
            accepted += 1;
            assert!(!manifest.versions().is_empty(), "seed {seed}");
            assert!(manifest.objects().all(|(_, blob)| blob.len <= MAX_RANGE_BYTES), "seed {seed}");
            for file in &manifest.files {
                let mut parts = Path::new(&file.path).components();
                assert!(parts.all(|part| matches!(part, Component::Normal(_))), "seed {seed}");
            }
        }
        assert!((rounds / 20..rounds * 19 / 20).contains(&accepted), "{accepted} were accepted");
    }
}
