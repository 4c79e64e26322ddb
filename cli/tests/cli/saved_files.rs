use crate::support::*;

fn utf16(text: &str, bytes_of: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes_of).collect()
}

fn as_saved(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let (marked, crlf) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    let (head, tail) = text.as_bytes().split_at(text.len() / 2);
    vec![
        ("BOM", marked.clone().into()),
        ("UTF-16LE", utf16(&format!("\u{feff}{crlf}"), u16::to_le_bytes)),
        ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16LE without a mark", utf16(text, u16::to_le_bytes)),
        ("UTF-16BE without a mark", utf16(text, u16::to_be_bytes)),
        ("CRLF", crlf.into()),
        ("blank lines", format!("\n{}", text.replace('\n', " \n\t\n\n")).into()),
        ("no final newline", text.trim_end().into()),
        ("gzip", gzip(text.as_bytes())),
        ("gzip in two members", [gzip(head), gzip(tail)].concat()),
        ("gzip and zeros", [gzip(text.as_bytes()), vec![0; 512]].concat()),
        ("lz4 in two frames", [lz4(head), lz4(tail)].concat()),
        ("zstd in two frames", [zstd(head), zstd(tail)].concat()),
        ("gzip of UTF-16", gzip(&utf16(&marked, u16::to_le_bytes))),
    ]
}

fn respelled(value: &Value, respell: fn(&str) -> String) -> Value {
    match value {
        Value::String(hex) => respell(hex).into(),
        Value::Array(all) => all.iter().map(|item| respelled(item, respell)).collect(),
        Value::Object(fields) => (fields.iter())
            .map(|(name, field)| match name.as_str() {
                "upgrades" => (name, field.clone()),
                _ => (name, respelled(field, respell)),
            })
            .collect(),
        other => other.clone(),
    }
}

#[test]
fn blocks_give_the_same_hash_however_they_were_saved() {
    let blocks = &history(CHAIN)[..6];
    let each = |spell: &dyn Fn(&Value) -> String| {
        blocks.iter().flat_map(|block| (spell(block) + "\n").into_bytes()).collect::<Vec<_>>()
    };
    let quoted = |block: &Value| {
        let mut block = block.clone();
        block["version"] = block["version"].to_string().into();
        block.to_string()
    };
    let mut files = as_saved(&as_lines(blocks));
    files.extend([
        ("pretty", each(&|block| format!("{block:#}"))),
        ("pretty with CRLF", each(&|block| format!("{block:#}").replace('\n', "\r\n"))),
        ("a line for each field", each(&|block| block.to_string().replace("},\"", "},\n \""))),
        ("files appended with their marks", each(&|block| format!("\u{feff}{block}"))),
        ("upper case", each(&|block| respelled(block, str::to_uppercase).to_string())),
        ("0x", each(&|block| respelled(block, |hex| format!("0x{hex}")).to_string())),
        ("quoted version", each(&quoted)),
        (
            "version with a point",
            each(&|block| quoted(block).replace(r#""version":"3""#, r#""version":3.0"#)),
        ),
    ]);
    for (how, bytes) in files {
        let shell = Shell::new();
        shell.write("in", bytes);
        for line in ["memiavl apply a in --json", "cat in | memiavl apply b - --json"] {
            let outcome = shell.script(&format!("{line} --no-sync"));
            assert_eq!(outcome.stderr, "", "{how}");
            assert_eq!(state_of(&outcome.json()), chain_at(6), "{how}");
        }
    }
}

#[test]
fn config_gives_the_same_settings_however_it_was_saved() {
    let shell = Shell::with_chain();
    let mut files = as_saved("# réglages\n[memiavl]\nsnapshot-keep-recent = 7\n");
    files.push(("Latin-1", b"# r\xe9glages\nkeep-recent = 7\n".into()));
    files.push(("quoted", b"keep_recent = \"7\"".into()));
    for (how, bytes) in files {
        shell.write("app.toml", bytes);
        assert_eq!(shell.json("prune db --dry-run --config app.toml")["keep_recent"], 7, "{how}");
    }
}

#[test]
fn empty_files_are_warned_of() {
    let shell = Shell::new();
    shell.write("empty", "\n");
    shell.run("apply db empty --config empty").ends(0, &["has no blocks", "sets nothing"]);
}

#[test]
fn what_cannot_be_read_is_named() {
    let (shell, text) = (Shell::new(), as_lines(&history(CHAIN)));
    let utf32 = "\u{feff}{}".chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
    let zipped = gzip(text.as_bytes());
    for (bytes, saying) in [
        (utf32, "UTF-32"),
        (text.replace('\n', "\r").into(), "CR alone"),
        (b"PK\x03\x04...".to_vec(), "unpack it first"),
        (b"\xfd7zXZ\0...".to_vec(), "xz; unpack it first"),
        ([gzip(b""), text.clone().into()].concat(), "other bytes follow"),
        (zipped[..zipped.len() / 2].to_vec(), "in line "),
    ] {
        shell.write("in", bytes);
        shell.run("apply db in --no-sync").ends(2, &[saying]);
    }
    let kept = shell.state("verify db");
    assert_eq!(kept, chain_at(kept.0), "a cut file commits only whole blocks");
}
