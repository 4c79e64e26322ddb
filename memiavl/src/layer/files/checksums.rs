//! Checks mapped layers against their checksums: at once, in bounded steps, or behind a walk.

use std::{
    cmp::Reverse,
    ops::Range,
    path::{Path, PathBuf},
};

use crc32fast::Hasher;
use snapshot_format::{checkpoint::StoreCheckpoint, checksums::FileSum, top::TopPage};

use crate::{
    Error, Result,
    error::InFile,
    layer::{Layer, LoggedValue, ReadAhead, byte_offset, file},
    memory::{CacheUse, Region, Stream},
    simulation::Threshold,
    task::share_out,
    workers::Workers,
};

pub(crate) const MISMATCH: &str = "it does not match its checksum";
/// Populating holds a lock that every `mmap` in the process waits for, so it is done in pieces.
pub(crate) const PIECE: usize = 8 << 20;
// Summing a byte takes about this much less time than writing it.
const BYTES_PER_COST: u64 = 8;
// What one thread sums at a time, and what all of them sum in one step at most.
const SHARE_BYTES: Threshold<usize> = Threshold::new("bytes summed by one thread", PIECE / 2, 4000);
const STEP_BYTES: usize = 2 * PIECE;

#[derive(Clone, Copy)]
enum Expected {
    Sum(FileSum),
    /// Each page of a `top` has a checksum of its own.
    Pages,
    /// Go records none.
    Nothing,
}

/// Reads one file from start to end.
pub(crate) struct FileCheck {
    pub name: &'static str,
    path: PathBuf,
    stream: Stream,
    expected: Expected,
    /// How much is summed.
    done: usize,
    crc: Hasher,
}

impl FileCheck {
    pub(in crate::layer) fn unrecorded(file: &Region, path: PathBuf, cache: CacheUse) -> Self {
        let stream = Stream::new(file, path.clone(), PIECE, cache);
        Self { name: "", path, stream, expected: Expected::Nothing, done: 0, crc: Hasher::new() }
    }

    /// One for each file that the layer maps.
    pub(crate) fn all_of(layer: &Layer, cache: CacheUse) -> Vec<Self> {
        let check = |(name, file, sum): (_, _, Option<FileSum>)| {
            let mut check = Self::unrecorded(file, layer.path_of(name), cache);
            let otherwise = if name == file::TOP { Expected::Pages } else { Expected::Nothing };
            (check.name, check.expected) = (name, sum.map_or(otherwise, Expected::Sum));
            check
        };
        layer.mapped_files().into_iter().map(check).collect()
    }

    fn recorded_of(layer: &Layer, cache: CacheUse) -> Vec<Self> {
        let mut checks = Self::all_of(layer, cache);
        checks.retain(|check| !matches!(check.expected, Expected::Nothing));
        checks
    }

    pub(crate) fn bytes_left(&self) -> u64 {
        (self.stream.bytes().len() - self.done) as u64
    }

    /// The sum of what has been read.
    pub(super) fn sum(&self) -> FileSum {
        FileSum { len: self.done as u64, crc: self.crc.clone().finalize() }
    }

    /// Reads the next piece, of about `limit` bytes at most, and returns its length. The last piece
    /// fails if the file is damaged.
    pub(crate) fn advance(&mut self, limit: u64, threads: bool) -> Result<u64> {
        let (start, len) = (self.done, self.stream.bytes().len());
        let mut end = len.min(start + byte_offset(limit).min(STEP_BYTES));
        if matches!(self.expected, Expected::Pages) {
            end = len.min(end.next_multiple_of(size_of::<TopPage>()));
        }
        self.stream.touch(start..end);
        match self.expected {
            Expected::Pages => self.check_pages(start..end)?,
            _ => self.add(start..end, threads),
        }
        self.done = end;
        match self.expected {
            Expected::Sum(sum) if end == len && self.sum() != sum => {
                Err(Error::corrupt(&self.path, MISMATCH))
            }
            _ => Ok((end - start) as u64),
        }
    }

    /// Reads all that is left.
    pub(in crate::layer) fn finish(mut self) -> Result<FileSum> {
        self.advance(u64::MAX, false)?;
        while self.bytes_left() > 0 {
            self.advance(u64::MAX, false)?;
        }
        Ok(self.sum())
    }

    fn add(&mut self, Range { start, end }: Range<usize>, threads: bool) {
        let (file, share) = (self.stream.file(), SHARE_BYTES.get());
        let shares = (start..end).step_by(share).map(|at| (at..end.min(at + share), Hasher::new()));
        let mut shares = Vec::from_iter(shares);
        let sum = |(range, crc): &mut (Range<usize>, Hasher)| {
            file.populate(range.clone());
            crc.update(&file[range.clone()]);
        };
        share_out(threads && shares.len() > 1, &mut shares, sum, || ());
        shares.iter().for_each(|(_, crc)| self.crc.combine(crc));
    }

    fn check_pages(&self, bytes: Range<usize>) -> Result<()> {
        let numbers = bytes.start / size_of::<TopPage>()..bytes.end / size_of::<TopPage>();
        numbers.filter_map(|number| u32::try_from(number).ok()).try_for_each(|number| {
            let page = self.stream.file().record::<TopPage>(number);
            page.map_or(Ok(()), |page| page.check(number)).in_file(&self.path)
        })
    }

    /// Like [`advance`](Self::advance), within a budget.
    fn step(&mut self, limit: u64, workers: Workers, budget: &mut u64) -> Result<()> {
        let limit = limit.min(budget.saturating_mul(BYTES_PER_COST));
        let summed = self.advance(limit, workers.threads)?;
        *budget = budget.saturating_sub(summed.div_ceil(BYTES_PER_COST));
        Ok(())
    }
}

fn cost_of(checks: &[FileCheck]) -> u64 {
    checks.iter().map(|check| check.bytes_left().div_ceil(BYTES_PER_COST)).sum()
}

/// Reads the files from start to end, and returns an error for each that fails its checksum.
pub(crate) fn check_sums(layer: &Layer, cache: CacheUse) -> Vec<Error> {
    let checks = FileCheck::recorded_of(layer, cache).into_iter();
    checks.filter_map(|check| check.finish().err()).collect()
}

/// Goes through each summed file of some layers, and through the values that they read from the log.
#[derive(Default)]
pub(crate) struct SumCheck {
    /// The first one last.
    files: Vec<FileCheck>,
    /// The first in the log last.
    logged: Vec<LoggedValue>,
}

impl SumCheck {
    pub(crate) fn new<'a>(layers: impl Iterator<Item = &'a Layer>, cache: CacheUse) -> Self {
        let (mut files, mut logged) = (Vec::new(), Vec::new());
        for layer in layers {
            files.extend(FileCheck::recorded_of(layer, cache));
            logged.extend(layer.logged_values());
        }
        files.reverse();
        logged.sort_unstable_by_key(|value| Reverse(value.place_in_log()));
        Self { files, logged }
    }

    /// For the start of a store that an earlier writer has left in `dir`, as it is now.
    pub(in crate::layer) fn of_begun(
        dir: &Path,
        from: &StoreCheckpoint,
        cache: CacheUse,
    ) -> Result<Self> {
        let sums =
            [file::NODES, file::LEAVES, file::KVS, file::INDEX].into_iter().zip(from.written);
        let top = (from.top_len > 0).then_some((file::TOP, Expected::Pages));
        let check = |(name, expected)| {
            let mut check =
                FileCheck::unrecorded(&Region::map(&dir.join(name))?, dir.join(name), cache);
            check.expected = expected;
            Ok(check)
        };
        let files = sums.map(|(name, sum)| (name, Expected::Sum(sum))).chain(top).map(check);
        Ok(Self { files: files.collect::<Result<_>>()?, logged: Vec::new() })
    }

    /// The budget that the rest of the check takes.
    pub(crate) fn cost(&self) -> u64 {
        let values = self.logged.iter().map(|value| value.range.len() as u64);
        cost_of(&self.files) + values.map(|len| len.div_ceil(BYTES_PER_COST)).sum::<u64>()
    }

    pub(in crate::layer) fn is_done(&self) -> bool {
        self.files.is_empty() && self.logged.is_empty()
    }

    /// Works off some of `budget`. Returns whether all is checked.
    pub(crate) fn step(&mut self, workers: Workers, budget: &mut u64) -> Result<bool> {
        if let Some(file) = self.files.last_mut() {
            file.step(u64::MAX, workers, budget)?;
            self.files.pop_if(|file| file.bytes_left() == 0);
            return Ok(false);
        }
        let Some(value) = self.logged.pop() else { return Ok(true) };
        *budget = budget.saturating_sub((value.range.len() as u64).div_ceil(BYTES_PER_COST));
        value.check().map(|()| false)
    }
}

/// Sums the files of a full layer right behind a walk, while their pages are in the cache. So the
/// disk is read once.
#[derive(Default)]
pub(crate) struct TrailingCheck(Vec<FileCheck>);

impl TrailingCheck {
    pub(in crate::layer) fn of_recorded(full: &Layer, cache: CacheUse) -> Self {
        Self(FileCheck::recorded_of(full, cache))
    }

    pub(in crate::layer) fn of_all(full: &Layer, cache: CacheUse) -> Self {
        Self(FileCheck::all_of(full, cache))
    }

    pub(in crate::layer) fn cost(&self) -> u64 {
        cost_of(&self.0)
    }

    /// Sums as far as the walk has read, or without one to the end. Returns whether `budget` sufficed.
    pub(in crate::layer) fn catch_up(
        &mut self,
        walk: Option<&ReadAhead>,
        workers: Workers,
        budget: &mut u64,
    ) -> Result<bool> {
        for check in &mut self.0 {
            let until = walk.map_or(usize::MAX, |walk| walk.reached_in_full_layer(check.name));
            while check.done < until && check.bytes_left() > 0 {
                if *budget == 0 {
                    return Ok(false);
                }
                check.step((until - check.done) as u64, workers, budget)?;
            }
        }
        Ok(true)
    }

    pub(in crate::layer) fn sum_of(&self, name: &str) -> FileSum {
        self.0.iter().find(|check| check.name == name).map(FileCheck::sum).unwrap_or_default()
    }

    /// What is summed of each file.
    pub(in crate::layer) fn progress(&self) -> Vec<(String, FileSum)> {
        self.0.iter().map(|check| (check.name.to_owned(), check.sum())).collect()
    }

    pub(in crate::layer) fn resume(&mut self, progress: &[(String, FileSum)]) {
        for check in &mut self.0 {
            let known = progress.iter().find(|(name, _)| name == check.name);
            // A file that is summed to its end has been compared.
            if let Some(&(_, FileSum { len, crc })) =
                known.filter(|(_, sum)| sum.len <= check.bytes_left())
            {
                check.done = byte_offset(len);
                check.crc = Hasher::new_with_initial_len(crc, len);
            }
        }
    }
}
