//! `info --tree`.

use serde_json::{Value, json};

use crate::shell::*;

fn tree(keys: &[&[u8]]) -> Shell {
    let (shell, set) =
        (Shell::new(), |key| json!({ "key": const_hex::encode(key), "value": "01" }));
    let (last, first) = keys.split_last().unwrap();
    let first = json!({ "s": first.iter().map(set).collect::<Value>(), "none": [] });
    let blocks = [first, json!({ "s": [set(last)] })];
    shell.apply(
        "db",
        &[1, 2].map(|version| json!({ "version": version, "changes": blocks[version - 1] })),
    );
    shell
}

#[test]
fn tree_is_drawn_with_versions_and_hashes() {
    let shell = tree(&[b"a", b"b", b"c", b"d"]);
    let nodes = json_lines(&shell.text("memiavl info db --tree s --json"));
    assert_eq!(nodes[0]["hash"], shell.json("memiavl info db")["stores"][1]["root"]);
    let mut text = shell.text("memiavl info db --tree s --text");
    for node in &nodes {
        text = text.replace(&node["hash"].as_str().unwrap()[..12], "............");
    }
    let expected = "\
node        version  hash          key
4 keys            2  ............  c
├─ 2 keys         2  ............  b
│  ├─ leaf        1  ............  a
│  └─ leaf        1  ............  b
└─ 2 keys         2  ............  d
   ├─ leaf        1  ............  c
   └─ leaf        2  ............  d
";
    assert_eq!(text, expected);
    let rows =
        |flags| shell.text(&format!("memiavl info db --json --tree {flags}")).lines().count();
    assert_eq!(["s --depth 2", "s --version 1", "none"].map(rows), [3, 5, 0]);
    shell.fails(2, "memiavl info db --tree t", "there is no store");
}

#[test]
fn graph_has_an_edge_to_each_child() {
    let graph = tree(&[b"a", b"b", b"c", b"d"]).text("memiavl info db --tree s --dot");
    let edges: String = graph.lines().filter(|line| line.contains("->")).map(str::trim).collect();
    assert_eq!(edges, "n0 -> n1;n1 -> n2;n1 -> n3;n0 -> n4;n4 -> n5;n4 -> n6;");
}

#[test]
fn keys_steer_neither_a_terminal_nor_graphviz() {
    let keys: [&[u8]; 6] = [
        b"\x1b[2J\r\n\xff",
        "\u{9b}\u{202e}".as_bytes(),
        b"\"]; x [image=\"x",
        b"ends in \\",
        b"\\N&lt;",
        &[b'k'; 5000],
    ];
    let shell = tree(&keys);
    for flags in ["", "--json", "--dot"] {
        let shown = shell.text(&format!("memiavl info db --tree s --text {flags}"));
        let is_plain = |c: char| c.is_ascii_graphic() || " \n│├└─".contains(c);
        assert!(
            shown.chars().all(is_plain) && (flags == "--json" || shown.len() < 2000),
            "{shown}"
        );
    }
    let graph = shell.text("memiavl info db --tree s --text --dot");
    let leaves =
        graph.lines().filter_map(|line| line.split_once("box, label=\"")?.1.rsplit_once("\\nleaf"));
    assert_eq!(
        leaves.map(|(key, _)| key).collect::<Vec<_>>(),
        [
            r"\\x1b[2J\\x0d\\x0a\\xff",
            r#"\"]; x [image=\"x"#,
            r"\\\\N&amp;lt;",
            r"ends in \\\\",
            &format!("{}...", "k".repeat(64)),
            r"\\xc2\\x9b\\xe2\\x80\\xae",
        ]
    );
}
