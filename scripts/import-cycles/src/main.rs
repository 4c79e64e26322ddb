//! Fails if files of a crate import each other in a cycle, or its top modules do. The arguments are
//! the crates' root files. A file may use what a `mod.rs` above it defines, since it is part of that.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Context, Result, ensure};
use petgraph::{algo::tarjan_scc, graphmap::DiGraphMap};
use syn::{UseTree, visit::Visit};

type Names = Vec<String>;

/// The paths in one file, as they are written.
#[derive(Default)]
struct File {
    imported: BTreeMap<String, Names>,
    paths: Vec<Names>,
    children: Names,
}

impl File {
    fn import(&mut self, above: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| [above, &[name.to_string()]].concat();
        let (name, path) = match tree {
            UseTree::Path(it) => return self.import(&with(&it.ident), &it.tree),
            UseTree::Group(it) => return it.items.iter().for_each(|it| self.import(above, it)),
            UseTree::Glob(_) => return self.paths.push(above.to_vec()),
            UseTree::Name(it) if it.ident == "self" => {
                (above[above.len() - 1].clone(), above.to_vec())
            }
            UseTree::Name(it) => (it.ident.to_string(), with(&it.ident)),
            UseTree::Rename(it) => (it.rename.to_string(), with(&it.ident)),
        };
        self.paths.push(path.clone());
        self.imported.insert(name, path);
    }
}

impl Visit<'_> for File {
    /// Inline modules hold tests, and are passed over.
    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        self.children.extend(module.content.is_none().then(|| module.ident.to_string()));
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.import(&[], &item.tree);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let names = Names::from_iter(path.segments.iter().map(|it| it.ident.to_string()));
        self.paths.extend((names.len() > 1).then_some(names));
        syn::visit::visit_path(self, path);
    }
}

/// By the path of each file's module.
#[derive(Default)]
struct Crate(BTreeMap<Names, File>);

impl Crate {
    fn read(&mut self, module: Names, path: &Path) -> Result<()> {
        let parse = || anyhow::Ok(syn::parse_file(&std::fs::read_to_string(path)?)?);
        let mut file = File::default();
        file.visit_file(&parse().with_context(|| format!("cannot read {}", path.display()))?);
        for child in &file.children {
            let (own, folder) =
                (path.with_file_name(child), path.with_file_name(child).join("mod.rs"));
            let path = if folder.exists() { folder } else { own.with_extension("rs") };
            self.read([&module[..], std::slice::from_ref(child)].concat(), &path)?;
        }
        self.0.insert(module, file);
        Ok(())
    }

    /// The file that defines what `path` names within `module`, behind all re-exports.
    fn home<'a>(&'a self, module: &'a [String], path: &[String]) -> &'a [String] {
        let Some((name, rest)) = path.split_first() else { return module };
        let child = self.0.get_key_value(&[module, &path[..1]].concat()).map(|(it, _)| it);
        match (name.as_str(), child, self.0[module].imported.get(name)) {
            ("crate", ..) => self.home(&[], rest),
            ("super", ..) => self.home(&module[..module.len() - 1], rest),
            (_, Some(child), _) => self.home(child, rest),
            (_, _, Some(import)) if import[0] != *name => {
                self.home(module, &[import, rest].concat())
            }
            _ => module,
        }
    }

    fn cycles(&self) -> Names {
        let (mut files, mut tops) = (DiGraphMap::<_, ()>::new(), DiGraphMap::new());
        for (from, file) in self.0.iter().filter(|(module, _)| !module.is_empty()) {
            let homes = file.paths.iter().map(|path| self.home(from, path));
            for to in homes.filter(|to| !from.starts_with(to)) {
                files.add_edge(&from[..], to, ());
                tops.add_edge(&from[..1], &to[..1], ());
            }
        }
        let cycles = [files, tops].into_iter().flat_map(|graph| tarjan_scc(&graph));
        let mut cycles = Names::from_iter(cycles.filter(|it| it.len() > 1).map(|mut cycle| {
            cycle.sort();
            Names::from_iter(cycle.iter().map(|module| module.join("/"))).join(", ")
        }));
        cycles.dedup();
        cycles
    }
}

fn cycles_below(root: &Path) -> Result<Names> {
    let mut all = Crate::default();
    all.read(Names::new(), root)?;
    Ok(all.cycles())
}

fn main() -> Result<()> {
    for root in std::env::args().skip(1) {
        let cycles = cycles_below(root.as_ref())?;
        ensure!(cycles.is_empty(), "below {root}, these import each other:\n{}", cycles.join("\n"));
    }
    Ok(())
}

#[test]
fn cycles_are_found_behind_re_exports_and_between_modules() {
    let cycles = |x: &str, y: &str, b: &str| {
        let dir = tempfile::tempdir().unwrap();
        std::fs::create_dir(dir.path().join("a")).unwrap();
        let (lib, a) = ("mod a; mod b; pub use a::X;", "mod x; mod y; pub use {x::X, y::Y};");
        for (name, text) in [("lib", lib), ("a/mod", a), ("a/x", x), ("a/y", y), ("b", b)] {
            std::fs::write(dir.path().join(name).with_extension("rs"), text).unwrap();
        }
        cycles_below(&dir.path().join("lib.rs")).unwrap()
    };
    assert!(
        cycles("use super::{Own, Y};", "mod tests { use crate::X; }", "use crate::X;").is_empty()
    );
    assert_eq!(cycles("use super::Y;", "fn f() { crate::X::new(); }", ""), ["a/x, a/y"]);
    assert_eq!(cycles("", "use crate::b::{self, B};", "use crate::X;"), ["a, b"]);
}
