//! The time that SHA-256 alone takes for a change, which no IAVL can avoid.

use std::{hint::black_box, time::Instant};

use anyhow::Result;
use memiavl::View;

/// How many 64-byte blocks were hashed for the nodes of the view's own version.
pub fn sha_blocks_of_last_block(view: &View) -> Result<usize> {
    let padded = |len: usize| (len + 9).div_ceil(64);
    let mut blocks = 0;
    for node in view.stores().flat_map(|store| store.export()) {
        let node = node?;
        if node.version == view.version() {
            // A leaf's message is its key and about 38 bytes.
            blocks +=
                node.value.map_or(2, |value| padded(value.len()) + padded(node.key.len() + 38));
        }
    }
    Ok(blocks)
}

/// The nanoseconds that one core takes for a block of one long message.
pub fn nanoseconds_per_sha_block() -> f64 {
    const ROUNDS: usize = 4000;
    let (blocks, mut state) = ([[0; 64]; 256], [0; 8]);
    let started = Instant::now();
    for _ in 0..ROUNDS {
        sha2::block_api::compress256(black_box(&mut state), black_box(&blocks));
    }
    started.elapsed().as_secs_f64() * 1e9 / (ROUNDS * blocks.len()) as f64
}
