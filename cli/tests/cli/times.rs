//! Block times in `apply`, `changes` and `info`.

use std::time::{Duration, UNIX_EPOCH};

use crate::support::*;

const BLOCKS: &str = r#"
{"version":1,"time":"1969-12-31T23:59:59.999999999Z","changes":{"bank":[{"key":"61","value":"01"}]}}
{"version":2}
{"version":3,"time":"2026-02-01T01:30:00.25+02:00"}
"#;

fn times(shell: &Shell, db: &str) -> Value {
    (1..=3).map(|at| shell.json(&format!("info {db} --version {at}"))["time"].clone()).collect()
}

#[test]
fn times_are_shown_in_utc_and_reach_a_replica() {
    let shell = Shell::new();
    shell.write("in", BLOCKS);
    shell.text("apply db in");
    let expected = json!(["1969-12-31T23:59:59.999999999Z", null, "2026-01-31T23:30:00.250Z"]);
    assert_eq!(times(&shell, "db"), expected);
    let line =
        |info: String| info.lines().find(|it| it.starts_with("block time")).map(String::from);
    assert!(line(shell.text("info db")).unwrap().ends_with(" 2026-01-31T23:30:00.250Z"));
    assert_eq!(line(shell.text("info db --version 2")), None);

    assert!(!shell.text("changes db --from 2 --to 2").contains("time"));
    shell.script("memiavl changes db | memiavl apply replica -").ends(0, &[]);
    assert_eq!(times(&shell, "replica"), expected);

    shell.text("snapshot db --full");
    shell.remove("db/wal");
    shell.text("restore db/current copy");
    assert_eq!(shell.json("info copy")["time"], expected[2]);
}

#[test]
fn block_with_a_bad_time_is_refused() {
    let shell = Shell::new();
    for time in [r#""2026-02-30T00:00:00Z""#, r#""2026-02-01 00:00""#, "1700000000"] {
        shell.write("in", format!(r#"{{"version":1,"time":{time}}}"#));
        shell.run("apply db in").ends(2, &["in line 1", "time: "]);
    }
}

#[test]
fn time_that_cannot_be_printed_is_named_and_info_shows_the_rest() {
    let shell = Shell::new();
    let options = memiavl::Options::default().create_if_missing(true);
    let mut db = memiavl::Db::open(shell.path("db"), options).unwrap();
    let mut block = db.fork();
    block.set_time(UNIX_EPOCH + Duration::from_secs(1 << 62));
    db.commit(block).unwrap();

    let info = shell.json("info db");
    assert_eq!((&info["version"], &info["time"]), (&json!(1), &Value::Null));
    assert!(info["problems"][0]["message"].as_str().unwrap().contains("years 0 to 9999"));
    assert_eq!(shell.run("changes db").ends(2, &["block 1", "years 0 to 9999"]).stdout, "");
}
