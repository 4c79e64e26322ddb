//! The ranges of a log that lead from one version to another.

use snapshot_format::Version;

use crate::transfer::backup::manifest::LogRange;

/// A range is held in memory. Only a genesis makes a longer one, and a snapshot has that too.
const MAX_RANGE_BYTES: u64 = 1 << 30;
/// A request takes about as long as so many bytes do.
const REQUEST_COST: u64 = 16 << 10;

/// A range, as far as it is of use.
#[derive(Clone)]
pub(super) struct Leg {
    pub range: LogRange,
    pub last: Version,
}

impl Leg {
    pub(super) fn through(range: &LogRange, version: Version) -> Option<Self> {
        (range.first <= version && range.blob.len <= MAX_RANGE_BYTES)
            .then(|| Self { range: range.clone(), last: range.last.min(version) })
    }
}

pub(super) fn len_of(route: &[Leg]) -> u64 {
    route.iter().map(|leg| leg.range.blob.len).sum()
}

/// At each step it takes the leg that costs least for a block. They come by their first version.
pub(super) fn cover<'a>(
    legs: impl Iterator<Item = &'a Leg>,
    mut reached: Version,
    target: Version,
) -> Option<Vec<Leg>> {
    let (mut legs, mut begun, mut route) = (legs.peekable(), Vec::new(), Vec::new());
    while reached < target {
        begun.extend(std::iter::from_fn(|| legs.next_if(|leg| leg.range.first <= reached + 1)));
        begun.retain(|leg| leg.last > reached);
        let cost = |leg: &&&Leg| {
            leg.range.blob.stored_len.saturating_add(REQUEST_COST)
                / u64::from(leg.last.min(target) - reached)
        };
        let best = begun.iter().min_by_key(cost)?;
        reached = best.last.min(target);
        route.push(Leg { range: best.range.clone(), last: reached });
    }
    Some(route)
}

#[cfg(test)]
pub(super) mod tests {
    use snapshot_format::Hash;

    use super::*;
    use crate::transfer::backup::object::Blob;

    pub(in super::super) fn leg(first: Version, last: Version, len: u64) -> Option<Leg> {
        let blob = Blob { hash: Hash::EMPTY, len, stored_len: len };
        Leg::through(&LogRange { first, last, blob, is_tail: true }, last)
    }

    #[test]
    fn reader_who_is_just_behind_takes_small_ranges_and_one_who_is_further_the_merged_one() {
        let small = (30..=33).flat_map(|version| leg(version, version, 10_000));
        let legs = Vec::from_iter(leg(1, 32, 320_000).into_iter().chain(small));
        let route = |after, target| {
            let route = cover(legs.iter(), after, target)?;
            Some(Vec::from_iter(route.iter().map(|leg| leg.range.first)))
        };
        assert_eq!(route(30, 33), Some(vec![31, 32, 33]));
        assert_eq!(route(20, 33), Some(vec![1, 33]));
        assert_eq!(route(30, 34), None);
    }

    #[test]
    fn longest_range_is_taken_and_a_longer_one_passed_over() {
        assert!(leg(2, 2, 1 << 30).is_some() && leg(2, 2, (1 << 30) + 1).is_none());
    }
}
