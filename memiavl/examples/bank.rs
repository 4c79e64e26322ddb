//! A small state machine: blocks of transfers on one thread, and an auditor on another.
//!
//! Run it with `cargo run --example bank`.
#![allow(clippy::print_stdout)]

use std::{error::Error, sync::mpsc, thread};

use memiavl::{Db, Fork, Options, Reader};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const ACCOUNTS: u8 = 20;
const OPENING_BALANCE: u64 = 100;

fn amount(value: Option<&[u8]>) -> Result<u64> {
    Ok(u64::from_be_bytes(value.ok_or("no such account")?.try_into()?))
}

fn add(fork: &mut Fork, account: u8, change: i64) -> Result<bool> {
    let balance = amount(fork.store("bank")?.get([account])?)?;
    let Some(balance) = balance.checked_add_signed(change) else { return Ok(false) };
    fork.set("bank", [account], balance.to_be_bytes())?;
    Ok(true)
}

/// A transaction is a fork of the block: merged if it succeeds, and else dropped.
fn transfer(block: &mut Fork, from: u8, to: u8, coins: i64) -> Result<()> {
    let mut transaction = block.fork()?;
    if add(&mut transaction, to, coins)? && add(&mut transaction, from, -coins)? {
        block.merge(transaction)?;
    }
    Ok(())
}

/// Whichever version the auditor sees, it sees whole.
fn audit(reader: &Reader) -> Result<()> {
    let view = reader.view();
    let mut supply = 0;
    for pair in view.store("bank")?.iter() {
        supply += amount(Some(pair?.1))?;
    }
    match supply == u64::from(ACCOUNTS) * OPENING_BALANCE {
        true => Ok(()),
        false => Err(format!("version {} has a supply of {supply}", view.version()).into()),
    }
}

fn main() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let options =
        Options::default().create_if_missing(true).stores(["bank"]).incremental_interval(50);
    let mut db = Db::open(&dir, options.clone())?;

    let mut genesis = db.fork();
    for account in 0..ACCOUNTS {
        genesis.set("bank", [account], OPENING_BALANCE.to_be_bytes())?;
    }
    db.commit(genesis)?;

    let (reader, (ask, questions)) = (db.reader(), mpsc::channel());
    let auditor = thread::spawn(move || questions.iter().try_for_each(|()| audit(&reader)));

    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let mut block = db.fork();
        for _ in 0..10 {
            transfer(&mut block, rng.u8(..ACCOUNTS), rng.u8(..ACCOUNTS), rng.i64(1..150))?;
        }
        db.commit(block)?;
        ask.send(())?;
    }
    drop(ask);
    auditor.join().map_err(|_| "the auditor panicked")??;

    let app_hash = db.app_hash();
    db.close()?;
    let db = Db::open(&dir, options)?;
    assert_eq!(db.app_hash(), app_hash);
    println!("version {} has app hash {app_hash}, and every audit passed", db.version());
    Ok(())
}
