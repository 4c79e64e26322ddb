//! The Cosmos SDK's state-sync snapshots (formats 1 to 3), out of a view and into a new database.
//!
//! ```
//! use memiavl::{Db, Options, state_sync};
//! # let (source, target) = (tempfile::tempdir()?, tempfile::tempdir()?);
//! # let mut db = Db::open(&source, Options::default().create_if_missing(true).stores(["bank"]))?;
//! # db.commit(db.fork())?;
//!
//! let mut exporter = state_sync::Exporter::new(db.view(), Vec::new());
//! while !exporter.step(1 << 20)? {}
//! let (stream, metadata) = exporter.finish()?;
//!
//! let source = state_sync::Source::from_stream(&stream[..], metadata.version);
//! state_sync::import(source, &target, Some(db.app_hash()), Options::default())?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod chunks;
mod deflate;
mod dump;
mod export;
mod import;
mod items;
mod nodes;
mod source;

pub use chunks::Metadata;
pub use export::Exporter;
pub use import::import;
pub(super) use import::{Caller, import_as, import_with_format};
pub use items::ExtensionItem;
pub use source::Source;
