//! The files of the log, each named by the index of its first entry.

use std::{fs::File, io::Read, path::PathBuf};

use snapshot_format::{
    Version,
    log::Dialect,
    wire::{MAX_VARINT_LEN, take_uvarint},
};

use super::Log;
use crate::{Result, disk, error::IoContext};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Segment {
    /// The version of its first entry.
    pub first: u64,
    pub path: PathBuf,
}

/// The index and suffix in a segment's name.
fn parse(name: &str) -> Option<(u64, &str)> {
    let (digits, suffix) = name.split_at_checked(20)?;
    let index: u32 = digits.parse().ok().filter(|&index| index > 0 && !digits.starts_with('+'))?;
    ["", ".START", ".END"].contains(&suffix).then_some((index.into(), suffix))
}

impl Log {
    pub(crate) fn segment_for(&self, first: u64) -> Segment {
        let index = first - u64::from(self.first_version) + 1;
        Segment { first, path: self.dir.join(format!("{index:020}")) }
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
                        live.pop_if(|twin| twin.first == segment.first).map(|twin| twin.path),
                    );
                    ended = true;
                }
                _ => {}
            }
            live.push(segment);
        }
        Ok((live, replaced))
    }

    pub(crate) fn segments(&self) -> Result<Vec<Segment>> {
        let (mut segments, _) = self.listing()?;
        if self.dialect == Dialect::Sei {
            for segment in &mut segments {
                segment.first = stated_version(segment)?.unwrap_or(segment.first);
            }
        }
        Ok(segments)
    }

    /// Completes a truncation that Go had begun.
    pub(super) fn finish_truncation(&self) -> Result<()> {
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

    /// The last version that the log has; 0 if it has none.
    pub(crate) fn last_version(&self) -> Result<Version> {
        let Some(last) = self.segments()?.pop() else { return Ok(0) };
        let mut version = Version::try_from(last.first - 1).unwrap_or(Version::MAX);
        let mut reader = super::LogReader::after(self, version)?;
        while let Some(entry) = reader.next()? {
            version = entry.version;
        }
        Ok(version)
    }

    /// The segments that hold nothing after `version`. The last one always stays.
    pub(crate) fn segments_through(&self, version: Version) -> Result<Vec<Segment>> {
        let segments = self.segments()?;
        let spent = segments.windows(2).take_while(|pair| pair[1].first <= self.after(version));
        Ok(spent.map(|pair| pair[0].clone()).collect())
    }

    /// Removes segments in this order, so that no crash leaves a gap.
    pub(crate) fn remove<'a>(&self, segments: impl IntoIterator<Item = &'a Segment>) -> Result<()> {
        segments.into_iter().try_for_each(|segment| {
            disk::remove_all(&segment.path)?;
            disk::sync_dir(&self.dir)
        })
    }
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
