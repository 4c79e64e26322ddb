//! The C API of memiavl. `include/memiavl.h` is generated from these files, and its first lines
//! state what every function asks of its caller.

#![allow(unsafe_code, clippy::missing_safety_doc)]
#![deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]

mod error;

mod bytes;

mod time;

mod scan;

mod events;

mod view;

mod fork;

mod db;

mod state_sync;

mod store_import;
