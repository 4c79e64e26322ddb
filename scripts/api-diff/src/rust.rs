//! The promises of the `memiavl` crate, from rustdoc's JSON.
//!
//! `public-api` prints each item under its public path. This adds what that leaves out: the items
//! re-exported from the format crate, and the additions that break a program.

use std::{
    collections::{BTreeSet, HashMap},
    fs,
    path::Path,
};

use anyhow::{Context, Result, bail};
use public_api::{PublicApi, PublicItem};
use rustdoc_types::{
    Attribute, Crate, Id, Item, ItemEnum, Module, Struct, StructKind, Use, VariantKind,
};

const LIBRARY: &str = "memiavl";
const FORMAT: &str = "memiavl_snapshot_format";

/// Rustdoc lists these auto traits, but no stable program can name them.
const UNSTABLE_TRAITS: [&str; 2] = ["Freeze", "UnsafeUnpin"];

/// `dir` holds the JSON of both crates.
pub fn promises(dir: &Path) -> Result<BTreeSet<String>> {
    let (mut library, mut format) = (load(dir, LIBRARY)?, load(dir, FORMAT)?);
    let exports = exports_of_format(&library)?;
    show_as_part_of_library(&mut format, &exports)?;

    let mut promises = BTreeSet::new();
    for krate in [&mut library, &mut format] {
        hide_private_details(krate, &exports);
        promises.extend(promises_of(krate)?);
    }
    // The items themselves stand for these, so that a type may move between the two crates.
    for public_path in exports.values() {
        promises.remove(&format!("pub use {LIBRARY}::{public_path}"));
    }
    Ok(promises)
}

fn load(dir: &Path, name: &str) -> Result<Crate> {
    let json = fs::read(dir.join(format!("{name}.json")))?;
    serde_json::from_slice(&json)
        .context("rustdoc's format may have changed; update public-api and rustdoc-types")
}

fn list(krate: &Crate) -> Result<PublicApi> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, serde_json::to_vec(krate)?)?;
    Ok(public_api::Builder::from_rustdoc_json(file.path()).omit_blanket_impls(true).build()?)
}

/// From the path of an item's definition to its path within the library.
type Exports = HashMap<Vec<String>, String>;

fn exports_of_format(library: &Crate) -> Result<Exports> {
    let mut exports = Exports::new();
    for item in list(library)?.items() {
        if let ItemEnum::Use(Use { id: Some(target), .. }) = &library.index[&item.id()].inner
            && let Some(target) = library.paths.get(target)
            && target.path[0] == FORMAT
            && let Some(path) = item.to_string().strip_prefix(&format!("pub use {LIBRARY}::"))
        {
            exports.insert(target.path.clone(), path.to_owned());
        }
    }
    Ok(exports)
}

/// Replaces the format crate's root with one that has the library's name and only its re-exports.
fn show_as_part_of_library(format: &mut Crate, exports: &Exports) -> Result<()> {
    let root = format.index[&format.root].clone();
    let mut items = Vec::new();
    for (defined_at, name) in exports {
        let source = defined_at.join("::");
        let Some((&target, _)) = format.paths.iter().find(|(_, item)| item.path == *defined_at)
        else {
            bail!("{source} is re-exported, but rustdoc has not described it");
        };
        let id = Id(u32::MAX - items.len() as u32);
        let inner =
            ItemEnum::Use(Use { source, name: name.clone(), id: Some(target), is_glob: false });
        format.index.insert(id, Item { id, inner, ..root.clone() });
        items.push(id);
    }
    let inner = ItemEnum::Module(Module { is_crate: true, items, is_stripped: false });
    format.index.insert(root.id, Item { name: Some(LIBRARY.into()), inner, ..root });
    Ok(())
}

/// No program can tell which module defines a type, or whether its private fields have names.
fn hide_private_details(krate: &mut Crate, exports: &Exports) {
    for item in krate.paths.values_mut() {
        if let Some(public_path) = exports.get(&item.path) {
            item.path = vec![LIBRARY.into(), public_path.clone()];
        } else if [LIBRARY, FORMAT].contains(&item.path[0].as_str()) {
            item.path.drain(..item.path.len() - 1);
        }
    }
    for item in krate.index.values_mut() {
        if let ItemEnum::Struct(Struct { kind, .. }) = &mut item.inner
            && matches!(kind, StructKind::Tuple(fields) if fields.iter().all(Option::is_none))
        {
            *kind = StructKind::Plain { fields: Vec::new(), has_stripped_fields: true };
        }
    }
}

fn promises_of(krate: &Crate) -> Result<Vec<String>> {
    let api = list(krate)?;
    let by_id: HashMap<Id, &PublicItem> = api.items().map(|item| (item.id(), item)).collect();
    let mut promises = Vec::new();
    for listed in api.items() {
        let item = &krate.index[&listed.id()];
        // Dropping the attribute breaks nothing. Adding it drops the line of `fixed_members`.
        let mut line = listed.to_string().replace("#[non_exhaustive] ", "");
        if let Some(parent) = listed.parent_id()
            && let ItemEnum::Impl(block) = &krate.index[&parent].inner
        {
            // The trait fixes the signatures of its methods.
            if block.trait_.is_some() && matches!(item.inner, ItemEnum::Function(_)) {
                continue;
            }
            // The block's bounds hold for each item in it.
            line = format!("{} {{ {line} }}", by_id[&parent]);
        }
        match &item.inner {
            ItemEnum::Impl(block) => {
                let is_stable = |name: &str| !UNSTABLE_TRAITS.contains(&name);
                if block.is_negative || !block.trait_.as_ref().is_some_and(|t| is_stable(&t.path)) {
                    continue;
                }
            }
            ItemEnum::Function(function) if function.header.is_const => {
                promises.push(line.replacen("const fn", "fn", 1));
            }
            ItemEnum::Constant { const_, .. } => {
                promises.extend(const_.value.as_ref().map(|value| format!("{line} = {value}")));
            }
            _ => {}
        }
        if let Some(members) = fixed_members(krate, item) {
            promises.push(format!("{line} has exactly {members:?}"));
        }
        promises.push(line);
    }
    Ok(promises)
}

/// The members that a program may list in full: in a `match`, a struct literal or an `impl`.
fn fixed_members<'a>(krate: &'a Crate, item: &Item) -> Option<Vec<&'a str>> {
    if item.attrs.contains(&Attribute::NonExhaustive) {
        return None;
    }
    let is_required = |id: &Id| match &krate.index[id].inner {
        ItemEnum::Function(function) => !function.has_body,
        ItemEnum::AssocType { type_, .. } => type_.is_none(),
        ItemEnum::AssocConst { value, .. } => value.is_none(),
        _ => true,
    };
    let members: Vec<Id> = match &item.inner {
        ItemEnum::Enum(inner) if !inner.has_stripped_variants => inner.variants.clone(),
        ItemEnum::Trait(inner) => inner.items.iter().copied().filter(is_required).collect(),
        ItemEnum::Struct(inner) => match &inner.kind {
            StructKind::Unit => Vec::new(),
            StructKind::Tuple(fields) => fields.iter().copied().collect::<Option<_>>()?,
            StructKind::Plain { fields, has_stripped_fields: false } => fields.clone(),
            StructKind::Plain { .. } => return None,
        },
        ItemEnum::Variant(inner) => match &inner.kind {
            VariantKind::Plain => Vec::new(),
            VariantKind::Tuple(fields) => fields.iter().copied().collect::<Option<_>>()?,
            VariantKind::Struct { fields, has_stripped_fields: false } => fields.clone(),
            VariantKind::Struct { .. } => return None,
        },
        _ => return None,
    };
    let mut names: Vec<&str> =
        members.iter().filter_map(|id| krate.index[id].name.as_deref()).collect();
    // The order of variants shows in casts and comparisons.
    if !matches!(item.inner, ItemEnum::Enum(_)) {
        names.sort_unstable();
    }
    Some(names)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    const RELEASED_FORMAT: &str = "
        mod hash {
            #[derive(Clone)] pub struct Hash(pub [u8; 32]);
            impl Hash { pub fn parse(text: &str) -> Self { todo!() } }
        }
        pub use hash::Hash;
        pub fn internal(bytes: u8) {}";

    const RELEASED_LIBRARY: &str = "
        mod db {
            pub struct Db(u8);
            impl Db { pub fn open(version: u32) -> crate::Hash { todo!() } }
            pub struct Commit { pub height: u16 }
            pub enum Kind { Full, Delta }
            #[non_exhaustive] pub enum Error { Locked { pid: i32 } }
            pub trait Sink { fn put(&self); }
            pub const LIMIT: usize = 7;
        }
        pub use db::{Commit, Db, Error, Kind, LIMIT, Sink};
        pub use memiavl_snapshot_format::Hash;";

    fn promises_after(edit: impl Fn(&str) -> String) -> BTreeSet<String> {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(format!("{FORMAT}.rs")), edit(RELEASED_FORMAT)).unwrap();
        fs::write(dir.path().join(format!("{LIBRARY}.rs")), edit(RELEASED_LIBRARY)).unwrap();
        let rustdoc = "rustdoc -Zunstable-options --output-format=json -o .";
        for line in [
            format!("rustc --emit=metadata {FORMAT}.rs"),
            format!("{rustdoc} {FORMAT}.rs"),
            format!("{rustdoc} {LIBRARY}.rs --extern {FORMAT}=lib{FORMAT}.rmeta"),
        ] {
            let words: Vec<&str> = line.split(' ').collect();
            let status = Command::new(words[0])
                .args(&words[1..])
                .args(["--edition=2024", "--crate-type=lib", "--cap-lints=allow"])
                .env("RUSTC_BOOTSTRAP", "1")
                .current_dir(&dir)
                .status();
            assert!(status.unwrap().success(), "{line}");
        }
        promises(dir.path()).unwrap()
    }

    fn assert_kept(expected: bool, edits: &[(&str, &str)]) {
        let released = promises_after(str::to_owned);
        for (from, to) in edits {
            assert!(RELEASED_FORMAT.contains(from) || RELEASED_LIBRARY.contains(from), "{from}");
            let current = promises_after(|source| source.replace(from, to));
            assert_eq!(released.is_subset(&current), expected, "{from} -> {to}");
        }
    }

    #[test]
    fn removals_and_changes_are_found() {
        let edits = [
            ("{Commit, ", "{"),
            ("pub fn open", "#[doc(hidden)] pub fn open"),
            ("version: u32", "version: u64"),
            ("height: u16", "height: u32"),
            ("Db(u8)", "Db(std::cell::Cell<u8>)"),
            ("= 7", "= 6"),
        ];
        assert_kept(false, &edits);
    }

    #[test]
    fn changes_to_re_exported_types_are_found() {
        let edits = [("[u8; 32]", "[u8; 20]"), ("text: &str", "text: &[u8]"), ("(Clone)", "()")];
        assert_kept(false, &edits);
    }

    #[test]
    fn additions_that_break_a_program_are_found() {
        let edits = [
            ("Full, Delta", "Full, Delta, More"),
            ("height: u16", "height: u16, pub more: u8"),
            ("height: u16", "height: u16, private: u8"),
            ("pid: i32", "pid: i32, more: u8"),
            ("pub enum Kind", "#[non_exhaustive] pub enum Kind"),
            ("fn put(&self);", "fn put(&self); fn more(&self);"),
        ];
        assert_kept(false, &edits);
    }

    #[test]
    fn other_additions_and_private_changes_are_free() {
        let edits = [
            ("impl Db {", "impl Db { pub fn more() {} } impl Db {"),
            ("Locked {", "More, Locked {"),
            ("fn put(&self);", "fn put(&self); fn more(&self) {}"),
            ("pub fn open(version", "pub const fn open(height"),
            ("Db(u8);", "Db { shared: u64 }"),
            ("db", "moved"),
            ("hash", "moved"),
            ("bytes: u8", "bytes: u16"),
        ];
        assert_kept(true, &edits);
    }
}
