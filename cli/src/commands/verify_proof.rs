use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use memiavl::{Hash, Proof};
use serde_json::json;

use super::prove::ProofLine;
use crate::{
    bytes::{decode_hex, escape, hex},
    input::{
        json::Objects,
        text::{self, Limits},
    },
    output::{AnswerIsNo, Message, Output},
    terminal::printable_lines,
};

/// Check the proofs that `prove` prints; needs no database
#[derive(clap::Args)]
#[command(after_help = "Example:\n  memiavl verify-proof proof.jsonl --app-hash 9f86d0...")]
pub struct Args {
    /// A file with one proof on each line (- for stdin)
    file: PathBuf,
    /// The app hash that you trust; without it, each proof is checked against the app hash in its
    /// own line
    #[arg(long, value_name = "HASH")]
    app_hash: Option<Hash>,
    #[command(flatten)]
    limits: Limits,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let mut lines = Objects::open(&self.file, self.limits)?;
        let (mut proofs, mut problems) = (0, Vec::new());
        while lines.advance()? {
            proofs += 1;
            if let Some(flaw) = self.flaw(lines.parse()?).with_context(|| lines.origin())? {
                problems.push(Message::of(format_args!("{}: {flaw}", lines.origin())));
            }
        }
        if proofs == 0 {
            bail!("{} holds no proof", text::name(&self.file));
        }
        let ok = problems.is_empty();
        output.report(
            &json!({ "ok": ok, "proofs": proofs, "problems": problems }),
            &[("result", &if ok { "ok" } else { "FAILED" }), ("proofs", &proofs)],
        )?;
        if !output.json {
            for problem in &problems {
                output.line(format_args!("problem: {}", printable_lines(&problem.message)))?;
            }
        }
        if ok {
            Ok(())
        } else {
            bail!(AnswerIsNo(format!("{} of {proofs} proofs do not hold", problems.len())))
        }
    }

    /// Why the proof does not hold. An error is a line that cannot be read.
    fn flaw(&self, line: ProofLine) -> Result<Option<String>> {
        let key = decode_hex(&line.key).context("key")?;
        let value = line.value.as_deref().map(decode_hex).transpose().context("value")?;
        let claimed = [("key", &key[..]), ("store", line.store.as_bytes())];
        let mut data = [Vec::new(), Vec::new()];
        for (position, op) in line.ops.iter().enumerate() {
            let (name, kind) = (format!("ops[{position}]"), Proof::OP_TYPES[position]);
            data[position] = decode_hex(&op.data).with_context(|| format!("{name}.data"))?;
            let op_key = decode_hex(&op.key).with_context(|| format!("{name}.key"))?;
            if op.kind != kind {
                return Ok(Some(format!("{name} is not of type {kind}")));
            }
            let (field, claimed) = claimed[position];
            if op_key != claimed {
                let [proved, claimed] = [&op_key, claimed].map([hex, escape][position]);
                return Ok(Some(format!(
                    "{name} is for {field} \"{proved:.200}\", and the line claims \"{claimed:.200}\""
                )));
            }
        }
        if let Some(trusted) = self.app_hash.filter(|&trusted| trusted != line.app_hash) {
            return Ok(Some(format!("it is for app hash {}, not {trusted}", line.app_hash)));
        }
        let checked = Proof::decode([&data[0], &data[1]])
            .and_then(|proof| proof.verify(line.app_hash, &line.store, &key, value.as_deref()));
        Ok(checked.err().map(|error| error.to_string()))
    }
}
