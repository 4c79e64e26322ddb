//! The files of the log, each named by the index of its first entry.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
};

use snapshot_format::{
    Version,
    control::WriterMarker,
    log::Dialect,
    wire::{MAX_VARINT_LEN, take_uvarint},
};

use crate::{
    Error, Result, disk,
    error::{IoContext, optional},
};

const LIVE: &str = "wal";
/// Where an archive keeps the segments that another database would delete.
pub(crate) const ARCHIVE: &str = "__archive";

pub(super) fn is_packed(segment: &Path) -> bool {
    segment.parent().is_some_and(|dir| dir.ends_with(ARCHIVE))
}

/// The name that a live segment has once it is packed, or the other way round.
pub(super) fn packed_twin(segment: &Path) -> PathBuf {
    let dir = segment.parent().unwrap_or(segment);
    let other = dir.with_file_name(if is_packed(segment) { LIVE } else { ARCHIVE });
    other.join(segment.file_name().unwrap_or_default())
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Segment {
    /// The version of its first entry.
    pub first: u64,
    pub path: PathBuf,
}

impl Segment {
    pub(crate) fn is_packed(&self) -> bool {
        is_packed(&self.path)
    }

    /// The error for a file that the others leave no place for.
    pub(crate) fn misfit(&self) -> Error {
        let detail = "it does not fit the other segments, and may be left from an older copy; run `memiavl repair`";
        Error::corrupt(&self.path, detail)
    }

    /// A live segment once it is packed, or the other way round.
    pub(crate) fn twin(&self) -> Self {
        Self { first: self.first, path: packed_twin(&self.path) }
    }
}

/// Just before one entry, or at the end.
#[derive(Debug, Clone)]
pub(crate) struct Position {
    pub segment: Segment,
    pub offset: u64,
    /// The version of the entry that stands, or would stand, here.
    pub version: u64,
}

pub(crate) const MARKER: &str = "__writer";

/// Where a database's log is. Log indexes stay within this module; all else speaks of versions.
#[derive(Debug, Clone)]
pub(crate) struct Log {
    db: PathBuf,
    pub dir: PathBuf,
    pub dialect: Dialect,
    /// The version of index 1.
    pub first_version: Version,
    /// Stands in for a marker that repair does not trust.
    pub assumed_marker: Option<WriterMarker>,
    /// Stands in for the directories, where a repair has chosen among their files.
    chosen: Option<Arc<[Segment]>>,
}

impl Log {
    pub(crate) fn dialect_in(db: &Path) -> Dialect {
        if db.join("changelog").is_dir() && !db.join(LIVE).exists() {
            Dialect::Sei
        } else {
            Dialect::Cronos
        }
    }

    pub(crate) fn new(db: &Path, initial_version: Version) -> Self {
        let dialect = Self::dialect_in(db);
        let dir = db.join(if dialect == Dialect::Sei { "changelog" } else { LIVE });
        Self {
            db: db.to_owned(),
            dir,
            dialect,
            first_version: initial_version.max(1),
            assumed_marker: None,
            chosen: None,
        }
    }

    pub(crate) fn db(&self) -> &Path {
        &self.db
    }

    /// A reader then passes over the segments that start among the entries it has read.
    pub(crate) fn listing_only(self, segments: Vec<Segment>) -> Self {
        Self { chosen: Some(segments.into()), ..self }
    }

    /// The version that follows `version`, which may be past the last possible one.
    pub(crate) fn after(&self, version: Version) -> u64 {
        (u64::from(version) + 1).max(self.first_version.into())
    }

    pub(crate) fn marker(&self) -> Result<Option<WriterMarker>> {
        match self.assumed_marker {
            None => optional(disk::read_record(&self.db.join(MARKER))),
            assumed => Ok(assumed),
        }
    }

    pub(crate) fn set_marker(&self, marker: WriterMarker) -> Result<()> {
        disk::replace_record(&self.db.join(MARKER), &marker)
    }

    pub(crate) fn segment_for(&self, first: u64) -> Segment {
        let index = first - u64::from(self.first_version) + 1;
        Segment { first, path: self.dir.join(format!("{index:020}")) }
    }

    /// Whether a segment starts at this version, packed or not.
    pub(crate) fn has_segment(&self, first: u64) -> bool {
        let live = (first >= self.first_version.into()).then(|| self.segment_for(first).path);
        live.is_some_and(|live| live.exists() || packed_twin(&live).exists())
    }

    /// Whether `path` is the log, or one of its segments.
    pub(crate) fn owns(&self, path: &Path) -> bool {
        path.starts_with(&self.dir) || path.starts_with(self.db.join(ARCHIVE))
    }

    /// The segments that count, in order, and the files that an interrupted truncation replaces.
    fn listing(&self) -> Result<(Vec<Segment>, Vec<PathBuf>)> {
        let (mut live, mut replaced) = (Vec::<Segment>::new(), Vec::new());
        let mut ended = false;
        for name in disk::list(&self.dir)? {
            let Some((index, suffix)) = parse(&name) else { continue };
            let segment = Segment {
                first: index + u64::from(self.first_version) - 1,
                path: self.dir.join(&name),
            };
            match suffix {
                _ if ended => {
                    replaced.push(segment.path);
                    continue;
                }
                ".START" => replaced.extend(live.drain(..).map(|earlier| earlier.path)),
                ".END" => {
                    replaced.extend(
                        live.pop_if(|same| same.first == segment.first).map(|same| same.path),
                    );
                    ended = true;
                }
                _ => {}
            }
            live.push(segment);
        }
        Ok((live, replaced))
    }

    /// All segments, oldest first.
    pub(crate) fn segments(&self) -> Result<Vec<Segment>> {
        self.segments_from(0)
    }

    /// At least those that hold `version` and all after it. The archive's many are listed only
    /// if they may be needed.
    pub(crate) fn segments_from(&self, version: u64) -> Result<Vec<Segment>> {
        if let Some(chosen) = &self.chosen {
            return Ok(chosen.to_vec());
        }
        // First these: a segment that is packed meanwhile is then in one of the two lists.
        let live = self.live_segments()?;
        let oldest_live = live.first().map_or(u64::MAX, |oldest| oldest.first);
        if oldest_live <= version.max(self.first_version.into()) {
            return Ok(live);
        }
        let mut segments = self.packed_segments()?;
        segments.retain(|packed| packed.first < oldest_live);
        segments.extend(live);
        Ok(segments)
    }

    /// All files of that kind, whether they count or not.
    pub(crate) fn packed_segments(&self) -> Result<Vec<Segment>> {
        let archive = self.db.join(ARCHIVE);
        let packed = disk::list(&archive)?.into_iter().filter_map(|name| {
            let (index, _) = parse(&name).filter(|(_, suffix)| suffix.is_empty())?;
            let first = index + u64::from(self.first_version) - 1;
            Some(Segment { first, path: archive.join(name) })
        });
        Ok(packed.collect())
    }

    /// All files, live and packed, whether they count or not. Of two twins the live one is first.
    pub(crate) fn all_segments(&self) -> Result<Vec<Segment>> {
        let mut all = [self.live_segments()?, self.packed_segments()?].concat();
        all.sort_by_key(|segment| segment.first);
        Ok(all)
    }

    /// At least the last one.
    pub(crate) fn newest_segments(&self) -> Result<Vec<Segment>> {
        self.segments_from(u64::MAX - 1)
    }

    /// The segments that are not packed.
    pub(crate) fn live_segments(&self) -> Result<Vec<Segment>> {
        let (mut segments, _) = self.listing()?;
        if self.dialect == Dialect::Sei {
            for segment in &mut segments {
                segment.first = stated_version(segment)?.unwrap_or(segment.first);
            }
        }
        Ok(segments)
    }

    /// Completes a truncation that Go had begun.
    pub(crate) fn finish_truncation(&self) -> Result<()> {
        let (live, replaced) = self.listing()?;
        if !replaced.is_empty() {
            // They go only once the name that replaces them is durable.
            disk::sync_dir(&self.dir)?;
            replaced.iter().try_for_each(|path| disk::remove_all(path))?;
        }
        for segment in live {
            let proper = self.segment_for(segment.first).path;
            if segment.path != proper {
                disk::sync_dir(&self.dir)?;
                disk::rename(&segment.path, &proper)?;
            }
        }
        Ok(())
    }

    /// Whether the log starts early enough to continue from the state at `version`.
    pub(crate) fn continues_from(&self, segments: &[Segment], version: Version) -> bool {
        segments.first().is_some_and(|oldest| oldest.first <= self.after(version))
    }

    /// Whether it has no segment, though a writer of ours has used it and `version` is past its start.
    pub(crate) fn is_gone(&self, version: Version) -> Result<bool> {
        Ok(version >= self.first_version
            && self.marker()?.is_some()
            && self.newest_segments()?.is_empty())
    }

    /// How many of `segments` hold nothing after `version`. The last one always stays.
    pub(crate) fn count_through(&self, segments: &[Segment], version: Version) -> usize {
        segments.iter().skip(1).take_while(|next| next.first <= self.after(version)).count()
    }

    /// The live segments that hold nothing after `version`.
    pub(crate) fn segments_through(&self, version: Version) -> Result<Vec<Segment>> {
        let mut segments = self.live_segments()?;
        segments.truncate(self.count_through(&segments, version));
        Ok(segments)
    }

    /// Removes segments in this order, so that no crash leaves a gap.
    pub(crate) fn remove<'a>(&self, segments: impl IntoIterator<Item = &'a Segment>) -> Result<()> {
        segments.into_iter().try_for_each(|segment| {
            disk::remove_all(&segment.path)?;
            disk::sync_parent(&segment.path)
        })
    }

    /// Removes the segments that hold nothing after `version`.
    pub(crate) fn prune_through(&self, version: Version) -> Result<()> {
        let spent = self.segments_through(version)?;
        if !spent.is_empty() {
            // The one that becomes the first may be too new to have a durable name.
            disk::sync_dir(&self.dir)?;
        }
        self.remove(&spent)
    }

    /// The segments that may hold something after `version`.
    pub(crate) fn segments_past(&self, version: Version) -> Result<Vec<Segment>> {
        let mut segments = self.segments_from(self.after(version))?;
        Ok(segments.split_off(self.count_through(&segments, version)))
    }

    /// Makes the entries after `version` durable, as far as they are written. Any reader may.
    #[cfg(feature = "backup")]
    pub(crate) fn sync_past(&self, version: Version) -> Result<()> {
        let segments = self.live_segments()?;
        for segment in &segments[self.count_through(&segments, version)..] {
            // What is pruned or packed is in a snapshot.
            optional(disk::sync_file(&segment.path))?;
        }
        optional(disk::sync_dir(&self.dir)).map(drop)
    }

    /// The segment that follows the one whose `end` has been reached.
    pub(super) fn segment_after(&self, end: &Position) -> Result<Option<Segment>> {
        if let Some(chosen) = &self.chosen {
            let first = end.version.max(end.segment.first + 1);
            return Ok(chosen.get(chosen.partition_point(|it| it.first < first)).cloned());
        }
        // Listing an archive at each of its segments would take quadratic time.
        if end.segment.is_packed() && end.version > end.segment.first {
            let live = self.segment_for(end.version).path;
            let path = packed_twin(&live);
            if path.exists() && !live.exists() {
                return Ok(Some(Segment { first: end.version, path }));
            }
        }
        Ok(self.segments_after(&end.segment)?.into_iter().next())
    }

    pub(super) fn segments_after(&self, segment: &Segment) -> Result<Vec<Segment>> {
        let mut segments = self.segments_from(segment.first)?;
        segments.retain(|later| later.first > segment.first);
        Ok(segments)
    }
}

/// The index and suffix in a segment's name.
fn parse(name: &str) -> Option<(u64, &str)> {
    let (digits, suffix) = name.split_at_checked(20)?;
    let index: u32 = digits.parse().ok().filter(|&index| index > 0 && !digits.starts_with('+'))?;
    ["", ".START", ".END"].contains(&suffix).then_some((index.into(), suffix))
}

/// The version that the first entry of one of Sei's segments carries.
fn stated_version(segment: &Segment) -> Result<Option<u64>> {
    let mut head = Vec::new();
    let file = File::open(&segment.path).context("open", &segment.path)?;
    file.take(2 * MAX_VARINT_LEN as u64 + 1)
        .read_to_end(&mut head)
        .context("read", &segment.path)?;
    let mut head = head.as_slice();
    let version_field = take_uvarint(&mut head).and_then(|_| head.strip_prefix(&[1 << 3]));
    Ok(version_field
        .and_then(|mut rest| take_uvarint(&mut rest))
        .filter(|&version| version > 0 && Version::try_from(version).is_ok()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segment_is_named_by_an_index_of_32_bits() {
        let index_in = |index: u64| parse(&format!("{index:020}")).map(|(index, _)| index);
        let indexes = [0, 1, (1 << 32) - 1, 1 << 32, (1 << 32) + 1].map(index_in);
        assert_eq!(indexes, [None, Some(1), Some((1 << 32) - 1), None, None]);
    }
}
