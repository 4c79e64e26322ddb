//! Seeded mutation, and a watch on allocations, for the `fuzz_*` tests.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    panic::{self, AssertUnwindSafe},
};

use fastrand::Rng;

/// The inputs are kilobytes, so only a forged length could ask for more.
const MAX_ALLOCATION: usize = 64 << 20;

thread_local!(static LARGEST: Cell<usize> = const { Cell::new(0) });

struct Watched;

#[global_allocator]
static ALLOCATOR: Watched = Watched;

#[allow(unsafe_code)]
// SAFETY: each call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(size));
        // SAFETY: as above.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Runs `round` with each seed, fifty times as many under `MEMIAVL_TORTURE`. It returns whether
/// its input was accepted, and both outcomes must occur, or the mutations test too little.
#[allow(clippy::print_stdout)] // The long run reports its counts.
pub fn fuzz(rounds: u64, mut round: impl FnMut(&mut Rng) -> bool) {
    let rounds = rounds * if std::env::var_os("MEMIAVL_TORTURE").is_some() { 50 } else { 1 };
    let mut accepted = 0;
    for seed in 0..rounds {
        LARGEST.set(0);
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| round(&mut Rng::with_seed(seed))));
        accepted += u64::from(outcome.unwrap_or_else(|_| panic!("with seed {seed}")));
        assert!(LARGEST.get() <= MAX_ALLOCATION, "seed {seed} allocates {}", LARGEST.get());
    }
    println!("{accepted} of {rounds} mutated inputs were accepted");
    assert!((1..rounds).contains(&accepted));
}

/// Makes one to three changes.
pub fn mutated(original: &[u8], random: &mut Rng) -> Vec<u8> {
    // Huge and overlong varints, and 2^31 - 1 in both byte orders.
    const LENGTHS: [&[u8]; 5] = [
        b"\xff\xff\xff\xff\x07",
        b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
        b"\x80\x80\x80\x80\x80\x80\x80\x80\x80\x80\x80",
        b"\xff\xff\xff\x7f",
        b"\x7f\xff\xff\xff",
    ];
    let mut bytes = original.to_vec();
    for _ in 0..[1, 1, 2, 3][random.usize(..4)] {
        if bytes.is_empty() {
            break;
        }
        let at = random.usize(..bytes.len());
        let span = at..bytes.len().min(at + random.usize(1..40));
        match random.u8(..12) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, random.u8(..)),
            2 => drop(bytes.drain(span)),
            3 => drop(bytes.splice(at..at, bytes[span].to_vec())),
            4 => bytes[span].fill([0, 0xff][random.usize(..2)]),
            5 => drop(bytes.splice(at..=at, random.choice(LENGTHS).unwrap().to_vec())),
            6 => bytes[at..]
                .iter_mut()
                .zip(random.choice(LENGTHS).unwrap())
                .for_each(|(a, b)| *a = *b),
            7 | 8 => bytes[at] = bytes[at].wrapping_add([1, 0xff][random.usize(..2)]),
            _ => bytes[at] ^= 1 << random.u8(..8),
        }
    }
    bytes
}
