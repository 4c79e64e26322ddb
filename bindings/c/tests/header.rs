//! The headers in the repository are what the source generates.

use std::{env, fs, path::Path};

// Go tracks and ships only the files in a package's own directory.
const HEADERS: [&str; 2] = ["include/memiavl.h", "../go/memiavl/memiavl.h"];

#[test]
fn headers_match_the_source() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap();
    let builder = cbindgen::Builder::new().with_config(config).with_src(root.join("src/lib.rs"));
    let mut generated = Vec::new();
    builder.generate().unwrap().write(&mut generated);

    for header in HEADERS {
        if env::var_os("UPDATE_HEADER").is_some() {
            fs::write(root.join(header), &generated).unwrap();
        }
        let is_current = fs::read(root.join(header)).unwrap() == generated;
        assert!(is_current, "{header} is outdated; run `UPDATE_HEADER=1 cargo test -p memiavl-c`");
    }
}
