//! Pages and file maps: how they are taken, counted, read ahead and given back.

mod guarded_map;
mod mapped_file;
pub(crate) mod page_cache;
mod pages;
mod process_limits;
mod region;
mod residence;
mod stream;
mod tally;
mod watch;

pub(crate) use guarded_map::GuardedMap;
pub(crate) use mapped_file::{Marks, Tick};
pub(crate) use page_cache::{DiskReads, PageRequests, request};
pub(crate) use pages::{HUGE_PAGE, release_spare_pages, resident_len, resident_while_growing};
pub(crate) use process_limits::{
    descriptor_limit, map_limit, pretends_to_lack_memory, room_for_page_cache,
};
pub(crate) use region::{RecordSlots, Region};
pub(crate) use stream::{CacheUse, Stream};
pub(crate) use tally::{Counted, Tally, maps_in_use};
pub(crate) use watch::watch_search;
