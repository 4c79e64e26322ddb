//! The `top` of a full store. It holds only copies, so a search may take a branch from there or from
//! `nodes`, and change its mind at any time.

use std::{
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use snapshot_format::{
    full::NodeRecord,
    index::IndexRecord,
    top::{BRANCHES_PER_PAGE, MIN_HEIGHT, TopPage, TopRecord},
};
use zerocopy::IntoBytes;

use super::checksums::PIECE;
use crate::{
    Error, Result,
    error::{BoxResult, InFile, optional},
    layer::{
        Layer, file,
        write::summed_file::{Output, SummedFile},
    },
    limits::narrow,
    memory::{CacheUse, Region, Stream, page_cache, pretends_to_lack_memory},
    simulation::{self, Threshold},
};

/// A smaller store has no `top`. All its `nodes` are 3 MiB.
const FROM_BRANCHES: Threshold<u64> = Threshold::new("branches worth a top", 1 << 16, 70);
/// So many pages of `nodes` tell whether that file is in the cache.
const SAMPLES: usize = 8;

pub(crate) struct Top {
    pages: Region,
    /// Finding a copy takes longer than reading a branch that is in the cache.
    is_used: AtomicBool,
}

impl Top {
    #[inline(always)]
    fn page_of(&self, branch: u32) -> Option<&TopPage> {
        self.pages.record(branch / BRANCHES_PER_PAGE)
    }

    #[cold]
    #[inline(never)]
    fn get(&self, branch: u32) -> Option<&TopRecord> {
        self.page_of(branch)?.get(branch)
    }
}

impl Layer {
    /// Maps the `top` in `dir`. One that is missing or does not fit is done without.
    pub(super) fn open_top(&mut self, dir: &Path) -> Result<()> {
        let path = dir.join(file::TOP);
        let Some(pages) = optional(Region::map(&path))? else { return Ok(()) };
        let top = Top { pages, is_used: false.into() };
        match self.check_end_of(&top, &path) {
            Err(Error::Corrupt { .. }) => return Ok(()),
            checked => checked?,
        }
        let is_absent = |nth| {
            let at = self.branches.len() / SAMPLES * nth + self.branches.len() / (2 * SAMPLES);
            !page_cache::absent_parts(&self.branches, at..at + 1).is_empty()
        };
        let is_used = (0..SAMPLES).any(is_absent) || pretends_to_lack_memory();
        self.top = Some(Box::new(Top { is_used: is_used.into(), ..top }));
        Ok(())
    }

    fn check_end_of(&self, top: &Top, path: &Path) -> Result<()> {
        let root = self.full_root().filter(|root| !root.is_leaf()).map(|root| root.index());
        let last = root.unwrap_or(0) / BRANCHES_PER_PAGE;
        if let Some(page) = top.pages.record::<TopPage>(last) {
            page.check(last).in_file(path)?;
        }
        let is_whole = top.pages.len() == (last as usize + 1) * size_of::<TopPage>();
        match root.and_then(|root| Some(self.agrees_with(top.get(root)?, root))) {
            Some(true) if is_whole => Ok(()),
            _ => Err(Error::corrupt(path, "it does not end with the root of its store")),
        }
    }

    fn agrees_with(&self, copy: &TopRecord, branch: u32) -> bool {
        let node = self.branches.record::<NodeRecord>(branch);
        node.is_some_and(|node| node.as_bytes() == copy.node.as_bytes())
            && self.index.record::<IndexRecord>(branch) == Some(&copy.index)
    }

    /// Whether `top` has no copy of a branch, or a true one.
    pub(crate) fn top_agrees(&self, branch: u32) -> bool {
        let copy = self.top.as_ref().and_then(|top| top.get(branch));
        copy.is_none_or(|copy| self.agrees_with(copy, branch))
    }

    pub(in crate::layer) fn top_pages(&self) -> Option<&Region> {
        self.top.as_ref().map(|top| &top.pages)
    }

    pub(in crate::layer) fn top_pages_in_use(&self) -> Option<&Region> {
        self.top.as_ref().filter(|top| top.is_used.load(Relaxed)).map(|top| &top.pages)
    }

    /// Then its pages were not all in the cache at some time.
    pub(crate) fn uses_top(&self) -> bool {
        self.top_pages_in_use().is_some()
    }

    pub(crate) fn has_top(&self) -> bool {
        self.top.is_some()
    }

    /// Whether this full layer is large enough for a `top`, and has none.
    pub(crate) fn lacks_top(&self) -> bool {
        self.top.is_none() && self.extent().branches as u64 >= FROM_BRANCHES.get()
    }

    pub(crate) fn use_top(&self, is_used: bool) {
        if let Some(top) = self.top.as_ref().filter(|top| top.is_used.load(Relaxed) != is_used) {
            top.is_used.store(is_used, Relaxed);
        }
    }

    /// The copy of a branch, if it is to be read from there.
    #[inline(always)]
    pub(in crate::layer) fn in_top(&self, branch: u32) -> Option<&TopRecord> {
        self.top.as_ref().filter(|top| top.is_used.load(Relaxed))?.get(branch)
    }
}

/// Hands `take` the number and the tall branches of each page, from page `first` on.
fn derive_pages(
    full: &Layer,
    first: u32,
    cache: CacheUse,
    mut take: impl FnMut(u32, &[(u32, TopRecord)]) -> Result<()>,
) -> Result<()> {
    let stream = |file, name| Stream::new(file, full.path_of(name), PIECE, cache);
    let (mut nodes, mut index) =
        (stream(&full.branches, file::NODES), stream(&full.index, file::INDEX));
    let (count, mut tall) = (narrow("a node count", full.extent().branches as u64)?, Vec::new());
    for number in first..count.div_ceil(BRANCHES_PER_PAGE) {
        let start = number * BRANCHES_PER_PAGE;
        let branches = start..count.min(start.saturating_add(BRANCHES_PER_PAGE));
        let bytes = |len: usize| branches.start as usize * len..branches.end as usize * len;
        nodes.touch(bytes(size_of::<NodeRecord>()));
        index.touch(bytes(size_of::<IndexRecord>()));
        tall.clear();
        tall.extend(branches.filter_map(|branch| {
            let node = *full.branches.record::<NodeRecord>(branch)?;
            let index = full.index.record(branch).filter(|_| node.height >= MIN_HEIGHT)?;
            Some((branch, TopRecord { index: *index, node }))
        }));
        take(number, &tall)?;
    }
    Ok(())
}

/// Whether the `top` beside a full layer is what its `nodes` and the `index` there give.
pub(crate) fn has_sound_top(full: &Layer) -> Result<bool> {
    let (path, index) = (full.path_of(file::TOP), Region::map(&full.path_of(file::INDEX))?);
    let mut pages = Stream::new(&Region::map(&path)?, path, PIECE, CacheUse::Keep);
    let (mut end, mut is_sound) = (0, true);
    derive_pages(&Layer { index, ..full.same_nodes() }, 0, CacheUse::Keep, |number, tall| {
        let (page, start) = (TopPage::new(number, tall), end);
        end += size_of::<TopPage>();
        pages.touch(start..end);
        is_sound &= pages.bytes().get(start..end) == Some(page.as_bytes());
        Ok(())
    })?;
    Ok(is_sound && end == pages.bytes().len())
}

/// Takes the branches of a store in order. It creates the file once the store is large enough.
pub(crate) struct TopWriter {
    path: PathBuf,
    pub file: Option<SummedFile>,
    /// The pages that wait for the file.
    waiting: Vec<u8>,
    /// The number of the page that is being filled, and its branches.
    number: u32,
    tall: Vec<(u32, TopRecord)>,
}

impl TopWriter {
    /// `file` has whole pages.
    pub(in crate::layer) fn new(path: PathBuf, file: Option<SummedFile>) -> Self {
        let pages = file.as_ref().map_or(0, |file| file.len() / size_of::<TopPage>() as u64);
        let number = pages.try_into().unwrap_or(u32::MAX);
        Self { path, file, waiting: Vec::new(), number, tall: Vec::new() }
    }

    /// Takes the branches of `full` that are in no page yet. `advance` hears of each page.
    pub(in crate::layer) fn catch_up(
        &mut self,
        full: &Layer,
        cache: CacheUse,
        advance: impl Fn(u64) -> Result<()>,
    ) -> Result<()> {
        derive_pages(full, self.number, cache, |_, tall| {
            tall.iter().try_for_each(|&(branch, record)| self.push(branch, record))?;
            advance(BRANCHES_PER_PAGE.into())
        })
    }

    /// Low branches may be left out.
    #[inline]
    pub(in crate::layer) fn push(&mut self, branch: u32, record: TopRecord) -> BoxResult<()> {
        if record.node.height >= MIN_HEIGHT {
            self.write_pages_before(branch / BRANCHES_PER_PAGE, branch.into())?;
            self.tall.push((branch, record));
        }
        Ok(())
    }

    /// The store has at least `branches` branches.
    fn write_pages_before(&mut self, end: u32, branches: u64) -> BoxResult<()> {
        while self.number < end {
            self.waiting.extend_from_slice(TopPage::new(self.number, &self.tall).as_bytes());
            self.tall.clear();
            self.number += 1;
        }
        if !self.waiting.is_empty() && (self.file.is_some() || branches >= FROM_BRANCHES.get()) {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(SummedFile::create(&self.path)?),
            };
            file.write(&self.waiting)?;
            self.waiting.clear();
        }
        Ok(())
    }

    /// Syncs the file. Returns whether there is one.
    pub(in crate::layer) fn finish(mut self, branches: u32) -> Result<bool> {
        self.write_pages_before(branches.div_ceil(BRANCHES_PER_PAGE), branches.into())?;
        let Some(file) = self.file else { return Ok(false) };
        simulation::note("top written");
        file.finish().map(|_| true)
    }
}
