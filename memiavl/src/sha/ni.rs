//! SHA-256 on x86's SHA extensions. Each round waits for the one before, so two messages
//! interleaved take little longer than one.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use zerocopy::transmute;

use super::{Digest, MessageBlock, message::InPlace};

/// Proof that this CPU has the instructions.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ShaNi(());

impl ShaNi {
    pub(super) fn detect() -> Option<Self> {
        (is_x86_feature_detected!("sha") && is_x86_feature_detected!("sse4.1")).then_some(Self(()))
    }

    #[inline]
    pub(super) fn digest<const N: usize>(self, padded: [&[MessageBlock]; N]) -> [Digest; N] {
        // SAFETY: `self` exists only where `detect` found the features.
        unsafe { digest(padded) }
    }

    /// Hashes messages where they lie, and hands `done` the number and digest of each.
    pub(super) fn digest_each<'a>(
        self,
        messages: impl Iterator<Item = (usize, &'a [u8])>,
        done: impl FnMut(usize, Digest),
    ) {
        // SAFETY: as above.
        unsafe { digest_each(messages, done) }
    }
}

/// The working variables as the instructions want them: ABEF, then CDGH.
type State = [__m128i; 2];

const INITIAL: State = transmute!([
    [0x9b05688c_u32, 0x510e527f, 0xbb67ae85, 0x6a09e667],
    [0x5be0cd19, 0x1f83d9ab, 0xa54ff53a, 0x3c6ef372],
]);

#[rustfmt::skip]
const ROUND_CONSTANTS: [__m128i; 16] = transmute!([
    0x428a2f98_u32, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
]);

const SWAP_WORD_BYTES: __m128i =
    transmute!([3_u8, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12]);
const REVERSE_BYTES: __m128i =
    transmute!([15_u8, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0]);

#[target_feature(enable = "sha,sse4.1")]
fn digest<const N: usize>(padded: [&[MessageBlock]; N]) -> [Digest; N] {
    // Plain loops: closures would not be inlined into a function with other target features.
    let mut together = usize::MAX;
    for blocks in padded {
        together = together.min(blocks.len());
    }
    let mut states = compress([INITIAL; N], padded, together);
    let mut digests = [[0; 32]; N];
    for lane in 0..N {
        if padded[lane].len() > together {
            [states[lane]] = compress(
                [states[lane]],
                [&padded[lane][together..]],
                padded[lane].len() - together,
            );
        }
        digests[lane] = digest_of(states[lane]);
    }
    digests
}

#[inline]
#[target_feature(enable = "sha,sse4.1")]
fn digest_of([abef, cdgh]: State) -> Digest {
    transmute!([
        _mm_shuffle_epi8(_mm_unpackhi_epi64(cdgh, abef), REVERSE_BYTES),
        _mm_shuffle_epi8(_mm_unpacklo_epi64(cdgh, abef), REVERSE_BYTES),
    ])
}

/// A lane that is done takes the next message, so both stay busy whatever the lengths.
#[target_feature(enable = "sha,sse4.1")]
fn digest_each<'a>(
    mut messages: impl Iterator<Item = (usize, &'a [u8])>,
    mut done: impl FnMut(usize, Digest),
) {
    let mut next = || messages.next().map(|(number, bytes)| (number, InPlace::new(bytes), INITIAL));
    let mut lanes = [next(), next()];
    loop {
        match &mut lanes {
            [Some((_, a, state_a)), Some((_, b, state_b))] => {
                let len = a.run().len().min(b.run().len());
                [*state_a, *state_b] = compress([*state_a, *state_b], [a.run(), b.run()], len);
                a.advance(len);
                b.advance(len);
            }
            [Some((_, last, state)), None] | [None, Some((_, last, state))] => {
                let len = last.run().len();
                [*state] = compress([*state], [last.run()], len);
                last.advance(len);
            }
            [None, None] => return,
        }
        for lane in &mut lanes {
            if let Some((number, message, state)) = lane
                && message.run().is_empty()
            {
                done(*number, digest_of(*state));
                *lane = next();
            }
        }
    }
}

/// Compresses the first `len` blocks of each lane's run.
#[inline]
#[target_feature(enable = "sha,sse4.1")]
#[allow(clippy::needless_range_loop)] // The index walks several arrays in step.
fn compress<const N: usize>(
    mut states: [State; N],
    runs: [&[MessageBlock]; N],
    len: usize,
) -> [State; N] {
    for position in 0..len {
        let before = states;
        let mut words = [[_mm_setzero_si128(); 4]; N];
        for lane in 0..N {
            words[lane] = transmute!(runs[lane][position]);
        }
        // Spelled out, because as a loop the compiler keeps the schedule in memory.
        macro_rules! four_rounds {
            ($($group:literal)*) => {$(
                for lane in 0..N {
                    let w = &mut words[lane];
                    w[$group % 4] = if $group < 4 {
                        _mm_shuffle_epi8(w[$group % 4], SWAP_WORD_BYTES)
                    } else {
                        let last = w[($group + 3) % 4];
                        let mixed = _mm_sha256msg1_epu32(w[$group % 4], w[($group + 1) % 4]);
                        let seventh = _mm_alignr_epi8::<4>(last, w[($group + 2) % 4]);
                        _mm_sha256msg2_epu32(_mm_add_epi32(mixed, seventh), last)
                    };
                    let input = _mm_add_epi32(w[$group % 4], ROUND_CONSTANTS[$group]);
                    let [abef, cdgh] = &mut states[lane];
                    *cdgh = _mm_sha256rnds2_epu32(*cdgh, *abef, input);
                    *abef = _mm_sha256rnds2_epu32(*abef, *cdgh, _mm_shuffle_epi32::<0x0e>(input));
                }
            )*};
        }
        four_rounds!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        for lane in 0..N {
            for half in 0..2 {
                states[lane][half] = _mm_add_epi32(states[lane][half], before[lane][half]);
            }
        }
    }
    states
}
