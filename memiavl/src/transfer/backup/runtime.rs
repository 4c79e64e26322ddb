//! Lets blocking code wait for the futures of `object_store`.

use std::{
    io,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
    thread::{self, Thread},
};

use tokio::runtime::{Builder, Handle};

/// Tokio's own `block_on` and `drop` panic within a caller's async task; these do not.
pub(super) struct Runtime {
    owner: Option<tokio::runtime::Runtime>,
    pub handle: Handle,
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Runtime {
    pub(super) fn new() -> io::Result<Self> {
        let mut builder = Builder::new_multi_thread();
        let owner = builder.worker_threads(2).thread_name("memiavl-backup").enable_all().build()?;
        Ok(Self { handle: owner.handle().clone(), owner: Some(owner) })
    }

    pub(super) fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        let _inside = self.handle.enter();
        // A caller's task has a budget of polls, which nothing would refill while we block it.
        let mut future = pin!(tokio::task::unconstrained(future));
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(output) => return output,
                Poll::Pending => thread::park(),
            }
        }
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if let Some(owner) = self.owner.take() {
            owner.shutdown_background();
        }
    }
}
