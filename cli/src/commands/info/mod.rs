mod drawing;

use std::{collections::BTreeMap, path::Path, path::PathBuf};

use anyhow::Result;
use indicatif::HumanBytes;
use memiavl::{
    Hash, HistoryInfo, IavlRules, SnapshotInfo, TreeKind, TrimmedBase, Unpacked, Version,
};
use serde::Serialize;

use self::drawing::Drawing;
use crate::{
    block_time, home,
    locate::{self, ReadFlags},
    output::{Align, Message, Output, joined, or_blank, ranges},
    terminal::printable,
    unpack::{self, Inspected, UnpackFlags},
};

/// Show versions, stores and the chain of snapshots
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl info ~/.mychain
  memiavl info state.db --version 1200 --json
  memiavl info state.db --tree gov --dot | dot -Tsvg > gov.svg")]
pub struct Args {
    /// The database, a node's home or data directory, or a tarball, dump (- for stdin) or chunk
    /// directory, which is unpacked in $TMPDIR
    db: PathBuf,
    #[command(flatten)]
    read_flags: ReadFlags,
    #[command(flatten)]
    drawing: Drawing,
    #[command(flatten)]
    unpack_flags: UnpackFlags,
}

#[derive(Serialize)]
struct Info<'a> {
    version: Version,
    app_hash: Hash,
    time: Option<String>,
    earliest_version: Version,
    iavl_rules: IavlRules,
    stores: Vec<StoreInfo<'a>>,
    snapshots: Vec<SnapshotInfo>,
    trimmed_bases: Vec<TrimmedBase>,
    /// `None` if an archive's record is damaged.
    history: Option<HistoryInfo>,
    problems: Vec<Message>,
    warnings: Vec<String>,
    #[serde(rename = "archive")]
    packed: Option<PackedInfo<'a>>,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
enum PackedInfo<'a> {
    Database { path: &'a str },
    StateSync { format: Option<u32>, extensions: &'a [String] },
}

impl<'a> PackedInfo<'a> {
    fn of(unpacked: &'a Unpacked) -> Self {
        match unpacked.packed_as.as_deref() {
            Some(path) => Self::Database { path: if path.is_empty() { "." } else { path } },
            None => Self::StateSync { format: unpacked.format, extensions: &unpacked.extensions },
        }
    }

    fn describe(&self) -> String {
        match *self {
            Self::Database { path } => format!("a database, in {}", printable(path)),
            Self::StateSync { format, extensions } => joined(
                std::iter::once("a state-sync snapshot".to_owned())
                    .chain(format.map(|format| format!("format {format}")))
                    .chain(extensions.iter().map(|name| format!("extension {name:?}"))),
            ),
        }
    }
}

#[derive(Serialize)]
struct StoreInfo<'a> {
    name: &'a str,
    root: Hash,
    keys: u64,
    height: u8,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let options = self.read_flags.apply(self.unpack_flags.options()?);
        let Some(packed) = unpack::open(&self.db)? else {
            return self.show(&self.db, None, output);
        };
        let inspected = Inspected::new(packed, &self.db, options)?;
        inspected.unpacked.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let shown = self.show(&inspected.unpacked.path, Some(&inspected), output);
        shown.map_err(|error| match output.is_closed_pipe(&error) {
            true => error,
            false => inspected.rename_error(error),
        })
    }

    fn show(&self, path: &Path, inspected: Option<&Inspected>, output: &mut Output) -> Result<()> {
        if let Some(store) = &self.drawing.tree {
            return self.drawing.print(self.read_flags.view(path)?.store(store)?, output);
        }
        let db = self.read_flags.open(path)?;
        let named =
            |problem: String| inspected.map_or_else(|| problem.clone(), |it| it.rename(&problem));
        let (view, manager) = (db.view(), db.snapshot_manager());
        let history = db.history_info();
        let problems = db.health().problems.into_iter().map(|problem| problem.to_string());
        let problems = problems.chain(history.as_ref().err().map(ToString::to_string));
        let time = view.time().map_err(anyhow::Error::from);
        let time = time.and_then(|time| time.map(block_time::format).transpose());
        let problems = problems.chain(time.as_ref().err().map(ToString::to_string));
        let info = Info {
            version: view.version(),
            app_hash: view.app_hash(),
            time: time.unwrap_or_default(),
            earliest_version: db.earliest_version()?,
            iavl_rules: db.iavl_rules(),
            stores: (view.stores())
                .map(|store| StoreInfo {
                    name: store.name(),
                    root: store.root_hash(),
                    keys: store.len(),
                    height: store.height(),
                })
                .collect(),
            snapshots: manager.snapshots()?,
            trimmed_bases: manager.trimmed_bases()?,
            problems: problems.map(|problem| Message::of(named(problem))).collect(),
            history: history.ok(),
            warnings: match inspected {
                Some(inspected) => inspected.unpacked.warnings.clone(),
                None => Vec::from_iter(home::flatkv_warning(&locate::database(path)?)),
            },
            packed: inspected.map(|it| PackedInfo::of(&it.unpacked)),
        };
        if output.json { output.json_line(&info) } else { info.print(output) }
    }
}

impl Info<'_> {
    fn print(&self, output: &mut Output) -> Result<()> {
        use Align::{Left, Right};
        let archive = self.history.as_ref().and_then(|history| history.archive.as_ref());
        output.fields(&[
            ("archive", &or_blank(self.packed.as_ref().map(PackedInfo::describe))),
            ("version", &self.version),
            ("app hash", &self.app_hash),
            ("block time", &or_blank(self.time.as_ref())),
            ("earliest version", &self.earliest_version),
            ("iavl rules", &self.iavl_rules),
            ("history index", &or_blank(self.history.as_ref().map(describe_index))),
            ("keeps every version", &or_blank(archive.map(describe_archive))),
            ("lost blocks", &ranges(archive.iter().flat_map(|it| &it.lost_blocks))),
            ("lost versions", &ranges(archive.iter().flat_map(|it| &it.lost_versions))),
        ])?;

        output.line("")?;
        let stores = self.stores.iter().map(|store| {
            [
                store.name.to_owned(),
                store.keys.to_string(),
                store.height.to_string(),
                store.root.to_string(),
            ]
        });
        output.table(
            [["store", "keys", "height", "root"].map(String::from)].into_iter().chain(stores),
            [Left, Right, Right, Left],
        )?;

        output.line("")?;
        let head = ["snapshot", "kind", "size", "modified nodes", "by store"].map(String::from);
        output.table([head].into_iter().chain(self.chain()), [Left, Left, Right, Right, Left])?;

        self.problems.iter().try_for_each(|problem| {
            output.line(format_args!("problem: {}", printable(&problem.message)))
        })
    }

    /// A row for each snapshot, drawn below the one that it stands on.
    fn chain(&self) -> Vec<Row> {
        let whole = (self.snapshots.iter())
            .map(|snapshot| (snapshot.version, (snapshot.base_version, describe(snapshot))));
        let trimmed =
            self.trimmed_bases.iter().map(|base| (base.version, (None, describe_base(base))));
        let all: BTreeMap<_, _> = whole.chain(trimmed).collect();
        let mut children = BTreeMap::<_, Vec<_>>::new();
        for (&version, (base, _)) in &all {
            children.entry(base.filter(|base| all.contains_key(base))).or_default().push(version);
        }

        let roots = children.remove(&None).unwrap_or_default();
        let mut stack: Vec<_> =
            roots.into_iter().rev().map(|root| (root, String::new(), String::new())).collect();
        let mut rows = Vec::new();
        while let Some((version, branch, indent)) = stack.pop() {
            rows.push_mut(all[&version].1.clone())[0].insert_str(0, &branch);
            let last_first = children.remove(&Some(version)).into_iter().flatten().rev();
            stack.extend(last_first.enumerate().map(|(position, child)| {
                let (branch, below) = match position {
                    // A long chain would run off the screen.
                    0 if indent.chars().count() >= 24 => ("└─ ", ""),
                    0 => ("└─ ", "   "),
                    _ => ("├─ ", "│  "),
                };
                (child, format!("{indent}{branch}"), format!("{indent}{below}"))
            }));
        }
        rows
    }
}

fn describe_index(history: &HistoryInfo) -> String {
    let blocks = |count| if count == 1 { "1 block".into() } else { format!("{count} blocks") };
    let size = HumanBytes(history.index_bytes);
    match (history.unindexed_blocks, history.blocks_without_proofs) {
        (0, 0) => format!("{size}, complete"),
        (0, unproved) => format!("{size}, lacks the proofs of {}", blocks(unproved)),
        (lacking, unproved) if lacking == unproved => format!("{size}, lacks {}", blocks(lacking)),
        (lacking, unproved) => {
            format!("{size}, lacks {}, and the proofs of {}", blocks(lacking), blocks(unproved))
        }
    }
}

fn describe_archive(archive: &memiavl::ArchiveInfo) -> String {
    let (interval, log) = (archive.checkpoint_interval, HumanBytes(archive.log_bytes));
    format!("yes, with a checkpoint every {interval} versions and {log} of compressed log")
}

type Row = [String; 5];

fn describe_base(base: &TrimmedBase) -> Row {
    let (version, size) = (base.version.to_string(), HumanBytes(base.bytes).to_string());
    let note = "pruned, except for the stores that later snapshots need";
    [version, "base only".into(), size, String::new(), note.into()]
}

fn describe(snapshot: &SnapshotInfo) -> Row {
    let (mut modified, mut stores) = (String::new(), String::new());
    if let Some(incremental) = &snapshot.incremental {
        modified =
            incremental.trees.iter().map(|tree| tree.modified_nodes).sum::<u64>().to_string();
        let (unchanged, changed): (Vec<_>, Vec<_>) =
            incremental.trees.iter().partition(|tree| tree.kind == TreeKind::Unchanged);
        let changed = changed
            .iter()
            .map(|tree| format!("{} {} {}", tree.name, tree.kind, tree.modified_nodes));
        stores = joined(
            changed
                .chain((!unchanged.is_empty()).then(|| format!("{} unchanged", unchanged.len()))),
        );
    }
    [
        snapshot.version.to_string(),
        snapshot.kind.to_string(),
        HumanBytes(snapshot.bytes).to_string(),
        modified,
        stores,
    ]
}
