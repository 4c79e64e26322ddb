//! Tells whether a node lacks the extension items that a restore has set aside.

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail, ensure};
use flate2::read::GzDecoder;
use memiavl::{
    Options, SavedExtensions,
    state_sync::{ExtensionItem, Source},
};
use sha2::{Digest, Sha256};

use crate::{home, terminal::printable};

/// CosmWasm's extension. In this format, each payload is the code of one contract, in gzip.
const WASM: (&str, u32) = ("wasm", 1);
/// Far above what any chain allows. It bounds the work that a payload can cause.
const MAX_CODE_BYTES: u64 = 64 << 20;

/// What to tell about the items that a restore has saved in `db`.
pub fn describe(saved: &SavedExtensions, db: &Path, options: Options) -> String {
    let advice = match count_missing_code(saved, &home::wasm_code_beside(db), options) {
        Some(0) => "the node has all of this code already, and does not need the file".into(),
        Some(missing) => format!(
            "the node lacks the code of {missing} of these contracts; copy the wasm directory of a node that has them"
        ),
        None => "a node that has run up to this height has this data in its own files, such as its wasm directory, and any other needs a copy of those".into(),
    };
    format!("{:?} saved in {}; {advice}", saved.names, printable(&saved.file.to_string_lossy()))
}

/// `None` if that cannot be told, as for another module's items. The restore has succeeded anyway.
fn count_missing_code(saved: &SavedExtensions, dirs: &[PathBuf], options: Options) -> Option<u64> {
    if dirs.is_empty() {
        return None;
    }
    let mut missing = 0;
    let check = |item| -> Result<()> {
        match item {
            ExtensionItem::Payload(gzip) => missing += u64::from(!has_code(dirs, &gzip)?),
            ExtensionItem::Start { name, format } => ensure!((name.as_str(), format) == WASM),
            _ => bail!("an unknown kind of item"),
        }
        Ok(())
    };
    Source::open(&saved.file).ok()?.read_extensions(options, check).ok()?;
    Some(missing)
}

fn has_code(dirs: &[PathBuf], gzip: &[u8]) -> Result<bool> {
    let mut code = Vec::new();
    let mut source = GzDecoder::new(gzip).take(MAX_CODE_BYTES);
    source.read_to_end(&mut code)?;
    ensure!(source.limit() > 0);
    // A file is named by its checksum. Older releases of CosmWasm add no suffix.
    let checksum = const_hex::encode(Sha256::digest(&code));
    let names = [format!("{checksum}.wasm"), checksum];
    Ok(dirs.iter().any(|dir| names.iter().any(|name| dir.join(name).is_file())))
}
