use snapshot_format::Version;

/// Consecutive blocks, such as those of one run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Versions {
    pub first: Version,
    pub last: Version,
}

impl Versions {
    pub(crate) fn count(self) -> u32 {
        self.last - self.first + 1
    }

    /// What is left of it without `others`, which are sorted.
    pub(crate) fn without(self, others: &[Self]) -> Vec<Self> {
        let (mut left, mut next) = (Vec::new(), Some(self.first));
        for other in others.iter().filter(|other| other.first <= self.last) {
            let Some(first) = next else { break };
            left.extend((first < other.first).then(|| Self { first, last: other.first - 1 }));
            next = other.last.checked_add(1).map(|after| after.max(first));
        }
        left.extend(next.filter(|&first| first <= self.last).map(|first| Self { first, ..self }));
        left
    }
}
