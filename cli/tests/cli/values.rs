//! Values as people have them.

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::support::*;

fn base64(hex: &str) -> String {
    STANDARD.encode(const_hex::decode(hex).unwrap())
}

#[test]
fn hash_may_be_in_base64() {
    let (shell, right, wrong) =
        (Shell::with_chain(), base64(&chain_at(80).1), base64(&chain_at(79).1));
    shell.write("proof", shell.text("prove db bank 61"));
    for line in ["verify db", "restore db copy", "verify-proof proof"] {
        shell.run(&format!("{line} --app-hash {wrong}")).ends(1, &[]);
        shell.run(&format!("{line} --app-hash {}", &right[1..])).ends(2, &["base64"]);
        shell.run(&format!("{line} --app-hash {right}")).ends(0, &[]);
    }
    let mut block = history(CHAIN).remove(0);
    for (hash, status) in [(wrong, 1), (base64(&chain_at(1).1), 0)] {
        block["app_hash"] = hash.into();
        shell.write("in", block.to_string());
        shell.run("apply new in").ends(status, &[]);
    }
}

#[test]
fn height_is_another_name_for_version() {
    let shell = Shell::with_chain();
    for line in
        [&format!("apply new {CHAIN}"), "info db", "verify db", "restore db copy", "export db out"]
    {
        assert_eq!(shell.state(&format!("{line} --height 33")), chain_at(33), "{line}");
    }
    assert_eq!(json_lines(&shell.text("changes db --from 32 --height 33")).len(), 2);
    shell.run("diff db new --height 33").ends(0, &[]);
    shell.run("diff db new --height-a 33 --height-b 32").ends(1, &[]);
    for command in ["get", "scan", "prove", "backup"] {
        assert!(shell.text(&format!("{command} --help")).contains("--height"), "{command}");
    }
}

#[test]
fn sizes_have_units_in_flags_and_in_toml() {
    let shell = Shell::new();
    shell
        .run(&format!("apply db {CHAIN} --max-line-bytes 0.5KiB"))
        .ends(2, &["limit of 512 bytes"]);
    shell.run(&format!("apply db {CHAIN} --memory-budget 1,5GiB")).ends(2, &["is not a size"]);

    let segments = |db: &str, size: &str| {
        let others = "memory-budget = '1 GiB'\nsnapshot-bytes-per-second = '50MB'";
        shell.write("config.toml", format!("log-segment-bytes = {size}\n{others}"));
        shell.text(&format!(
            "apply {db} {CHAIN} --no-sync --config config.toml --memory-budget 2GiB"
        ));
        shell.script(&format!("ls {db}/wal")).stdout
    };
    let in_bytes = segments("a", "4096");
    assert!(in_bytes.lines().count() > 2);
    assert_eq!(segments("b", "'4KiB'"), in_bytes);
}

#[test]
fn app_toml_without_our_table_sets_nothing() {
    let shell = Shell::with_chain();
    shell.write(
        "app.toml",
        "minimum-gas-prices = \"1stake\"\n[api]\nenable = false\n[mempool]\nmax-txs = 5\n",
    );
    let pruned =
        shell.run("prune db --dry-run --json --config app.toml").ends(0, &["sets nothing"]);
    assert_eq!(pruned.json()["keep_recent"], 99);
}
