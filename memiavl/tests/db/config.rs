use memiavl::{BaseRule, Error, IavlRules, Options, SnapshotConfig};

use crate::{assert_err, support::*};

fn config_from(toml: &str) -> SnapshotConfig {
    let options = Options::default().create_if_missing(true).merge_toml(toml).unwrap();
    ring::open(scratch(), options).snapshot_manager().config().clone()
}

#[test]
fn defaults_are_the_documented_ones_and_zero_means_them() {
    for toml in ["", "full-interval = 0\nwriter-limit = 0\nsnapshot-interval = 0"] {
        let config = config_from(toml);
        assert_eq!(
            (
                config.full_interval,
                config.incremental_interval,
                config.writer_limit,
                config.keep_recent
            ),
            (50_000, 1_000, 1, 1)
        );
        assert_eq!((config.base, config.incremental_trees), (BaseRule::Previous, vec![]));
    }
}

#[test]
fn cronos_app_toml_is_understood() {
    let app_toml = "minimum-gas-prices = \"1stake\"\n[api]\nenable = true\n[memiavl]\nenable = true\nzero-copy = false\n\
        async-commit-buffer = -1\nsnapshot-keep-recent = 4\nsnapshot-interval = 500\ncache-size = 1000\nsnapshot-writer-limit = 3\n";
    let config = config_from(app_toml);
    assert_eq!((config.incremental_interval, config.keep_recent, config.writer_limit), (500, 4, 3));
    assert_eq!(
        config_from(&format!("{app_toml}incremental-interval = 0")).incremental_interval,
        0,
        "our key wins"
    );
}

#[test]
fn app_toml_without_our_table_sets_nothing() {
    let app_toml = "pruning = 'custom'\npruning-keep-recent = '5'\niavl-cache-size = 9\n\
        [state-sync]\nsnapshot-interval = 7\n[mempool]\nmax-txs = 5\n";
    assert_eq!(config_from(app_toml), SnapshotConfig::default());
}

#[test]
fn own_keys_are_read_with_dashes_or_underscores() {
    let config =
        config_from("full_interval = 7\nbase = \"last-full\"\nincremental-trees = [\"bank\"]");
    assert_eq!(
        (config.full_interval, config.base, config.incremental_trees),
        (7, BaseRule::LastFull, vec!["bank".to_owned()])
    );

    let dir = scratch();
    let mut db = ring::open(
        &dir,
        Options::default()
            .create_if_missing(true)
            .merge_toml("iavl-rules = \"v0\"\nsync = \"manual\"")
            .unwrap(),
    );
    ring::grow(&mut db, 1);
    assert_eq!((db.iavl_rules(), db.durable_version()), (IavlRules::V0, Some(0)));
}

#[test]
fn numbers_and_booleans_may_be_quoted() {
    let config = config_from("\u{feff}[memiavl]\r\nenable = 'true'\r\nsnapshot-interval = \"500\"");
    assert_eq!(config.incremental_interval, 500);
}

#[test]
fn mistakes_are_reported_by_key() {
    let mistakes = [
        (
            "[memiavl]\nsnapshot-intervall = 5",
            r#"unknown key "snapshot-intervall" in [memiavl]; did you mean "snapshot-interval"?"#,
        ),
        ("[memiavel]\nkeep-recent = 5", r#"unknown key "memiavel""#),
        ("pruning = 'default'\n[memiavel]\nkeep-recent = 5", r#"unknown key "memiavel""#),
        ("pruning = 'default'\n[MemIAVL]\nkeep-recent = 5", r#"unknown key "MemIAVL""#),
        ("keep-recnt = 5\n[api]\nenable = true", r#"unknown key "keep-recnt""#),
        ("keep-recnt = 5", r#"did you mean "keep-recent""#),
        ("memory-budget = '1,5GiB'", r#"memory-budget: "1,5GiB" is not a size"#),
        ("max-item-bytes = -1", "max-item-bytes: "),
        ("keep-recent = '1k'", "keep-recent: "),
        ("keep-recent = -1", "keep-recent: "),
        ("keep-recent = \"many\"", "keep-recent: "),
        ("base = \"first\"", "last-full"),
        ("keep-recent = 1\nkeep_recent = 2", "set twice"),
        ("keep-recent = ", "line 1"),
    ];
    for (toml, saying) in mistakes {
        assert_err!(Options::default().merge_toml(toml), Error::InvalidOptions { detail: why, .. } if why.contains(saying));
    }
}
