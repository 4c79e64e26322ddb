use std::path::PathBuf;

use anyhow::Result;
use memiavl::{Hash, Proof, Version};
use serde::{Deserialize, Serialize};

use crate::{
    bytes::{KeyFormat, hex},
    input::json,
    locate::ReadFlags,
    output::Output,
};

/// Prove that a key is present or absent, up to the app hash
///
/// Prints one line of JSON with the two ICS-23 proof operations, which `verify-proof` reads.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl prove state.db bank 0214ab > proof.jsonl
  memiavl prove ~/.mychain ibc --text nextClientSequence --version 1200 | memiavl verify-proof -")]
pub struct Args {
    /// A database, a node's home or data directory, or one snapshot-N directory
    db: PathBuf,
    /// The store
    store: String,
    /// The key, in hex
    key: String,
    #[command(flatten)]
    key_format: KeyFormat,
    #[command(flatten)]
    read_flags: ReadFlags,
}

/// A claim with its proof. Bytes are always hex here.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProofLine {
    #[serde(deserialize_with = "json::version")]
    pub version: Version,
    pub app_hash: Hash,
    pub store: String,
    pub key: String,
    /// `None` claims absence.
    pub value: Option<String>,
    pub ops: [Op; 2],
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Op {
    #[serde(rename = "type")]
    pub kind: String,
    pub key: String,
    pub data: String,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let key = self.key_format.parse_key(&self.key)?;
        let view = self.read_flags.view_for_few_reads(&self.db)?;
        let (proof, value) = (view.prove(&self.store, &key)?, view.store(&self.store)?.get(&key)?);
        // A damaged file could give a proof that holds for nobody.
        proof
            .verify(view.app_hash(), &self.store, &key, value)
            .map_err(|error| anyhow::anyhow!("{error}; run `memiavl verify` on the database"))?;

        let (keys, data) = ([hex(&key), hex(self.store.as_bytes())], proof.encode());
        let ops = [0, 1].map(|op| Op {
            kind: Proof::OP_TYPES[op].into(),
            key: keys[op].clone(),
            data: hex(&data[op]),
        });
        output.json_line(&ProofLine {
            version: view.version(),
            app_hash: view.app_hash(),
            store: self.store,
            key: hex(&key),
            value: value.map(hex),
            ops,
        })
    }
}
