//! The result of `usage`, as JSON or as a table with bars.

use std::io::{self, IsTerminal};

use anyhow::Result;
use indicatif::HumanBytes;
use memiavl::Version;
use serde::Serialize;

use super::{
    lineage::Lineage,
    tally::{Amount, StoreUsage},
};
use crate::{
    bytes::KeyFormat,
    output::{Align, Output},
};

const BAR_CELLS: u64 = 24;

#[derive(Serialize)]
pub struct Report<'a> {
    version: Version,
    since: Option<Version>,
    #[serde(flatten)]
    total: Amount,
    stores: Vec<StoreRow<'a>>,
}

#[derive(Serialize)]
struct StoreRow<'a> {
    name: &'a str,
    added: bool,
    deleted: bool,
    renamed_from: Option<&'a str>,
    #[serde(flatten)]
    total: Amount,
    prefixes: Vec<PrefixRow>,
    others: Option<Others>,
}

#[derive(Serialize)]
struct PrefixRow {
    prefix: String,
    #[serde(flatten)]
    amount: Amount,
}

/// The prefixes of a store that are not listed.
#[derive(Serialize)]
struct Others {
    prefixes: usize,
    #[serde(flatten)]
    amount: Amount,
}

impl<'a> StoreRow<'a> {
    fn new(store: &Lineage<'a>, usage: StoreUsage<'_>, is_change: bool, keys: KeyFormat) -> Self {
        let name = store.sides().next().map_or("", |it| it.name());
        let others = Others {
            prefixes: usage.prefix_count - usage.listed.len(),
            amount: usage.listed.iter().fold(usage.total, |rest, &(_, listed)| rest - listed),
        };
        let row = |(prefix, amount)| PrefixRow { prefix: keys.show_key(prefix), amount };
        Self {
            name,
            added: is_change && store.before.is_none(),
            deleted: store.now.is_none(),
            renamed_from: store.before.map(|it| it.name()).filter(|&old| old != name),
            total: usage.total,
            prefixes: usage.listed.into_iter().map(row).collect(),
            others: (others.prefixes > 0).then_some(others),
        }
    }

    /// Its own line, and those of its prefixes.
    fn lines(&self) -> Vec<(String, Amount)> {
        let label = match self.renamed_from {
            Some(old) => format!("{} (was {old})", self.name),
            None if self.added => format!("{} (added)", self.name),
            None if self.deleted => format!("{} (deleted)", self.name),
            None => self.name.to_owned(),
        };
        let mut lines = vec![(label, self.total)];
        lines.extend(self.prefixes.iter().map(|row| match &*row.prefix {
            "" => ("  (the empty key)".into(), row.amount),
            prefix => (format!("  {prefix}"), row.amount),
        }));
        // Alone, it would only repeat the store's line.
        let others = self.others.iter().filter(|_| !self.prefixes.is_empty());
        lines.extend(others.map(|it| (format!("  ({} more)", it.prefixes), it.amount)));
        lines
    }
}

impl<'a> Report<'a> {
    pub fn new(
        version: Version,
        since: Option<Version>,
        usage: impl Iterator<Item = (&'a Lineage<'a>, StoreUsage<'a>)>,
        keys: KeyFormat,
    ) -> Self {
        let rows = usage.map(|(store, usage)| StoreRow::new(store, usage, since.is_some(), keys));
        let mut stores = Vec::from_iter(rows);
        stores.sort_by_key(|store| (store.total.rank(), store.name));
        let total = stores.iter().fold(Amount::default(), |sum, store| sum + store.total);
        Self { version, since, total, stores }
    }

    pub fn print(&self, output: &mut Output) -> Result<()> {
        if output.json {
            return output.json_line(self);
        }
        let title = match self.since {
            Some(since) => format!("version {since} to {}", self.version),
            None => format!("version {}", self.version),
        };
        let lines = Vec::from_iter(self.stores.iter().flat_map(StoreRow::lines));
        let largest = lines.iter().map(|(_, it)| it.bytes.unsigned_abs()).max().unwrap_or(0);
        let has_bars = io::stdout().is_terminal();
        let rows = lines.into_iter().map(|(label, amount)| {
            self.row(label, amount, if has_bars { bar(amount.bytes, largest) } else { "".into() })
        });
        let header = [title, "keys".into(), "bytes".into(), String::new()];
        let total = self.row("total".into(), self.total, String::new());
        output.table(
            [header].into_iter().chain(rows).chain([total]),
            [Align::Left, Align::Right, Align::Right, Align::Left],
        )
    }

    fn row(&self, label: String, Amount { keys, bytes }: Amount, bar: String) -> [String; 4] {
        let sign = |number: i64| match number.signum() {
            -1 => "-",
            1 if self.since.is_some() => "+",
            _ => "",
        };
        let size = format!("{}{}", sign(bytes), HumanBytes(bytes.unsigned_abs()));
        [label, format!("{}{}", sign(keys), keys.abs()), size, bar]
    }
}

/// A loss has a lighter shade.
fn bar(bytes: i64, largest: u64) -> String {
    let cells = (bytes.unsigned_abs() * BAR_CELLS + largest / 2) / largest.max(1);
    if bytes < 0 { "░" } else { "█" }.repeat(cells as usize)
}
