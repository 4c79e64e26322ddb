//! Lets blocking code wait for the futures of `object_store`, with spare threads or without.
//!
//! Tokio panics when it cannot start a thread, so it is never asked for one that may be refused.

use std::{future, io, path::Path, pin::pin, sync::Arc, thread, time::Duration};

use futures_util::future::{AbortHandle, abortable};
use tokio::runtime::{Builder, Handle};

use crate::{Result, error::IoContext, task::panicked};

/// How often a wait looks whether it is still wanted.
pub(super) const TICK: Duration = Duration::from_millis(50);
const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Runs the connections to S3: on a thread of its own if it got one, else on those that wait.
pub(super) struct Runtime {
    tokio: Arc<Tokio>,
    driver: AbortHandle,
}

/// Tokio's own `drop` panics within a caller's async task; this one does not.
struct Tokio(Option<tokio::runtime::Runtime>);

impl Tokio {
    fn block_on<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        self.0.as_ref().map(|runtime| runtime.block_on(future))
    }
}

impl Drop for Tokio {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl Runtime {
    /// With `reads_files`, it needs a thread for tokio's blocking pool, and keeps it.
    pub(super) fn new(reads_files: bool) -> io::Result<Self> {
        let mut builder = Builder::new_current_thread();
        builder.max_blocking_threads(1).thread_keep_alive(YEAR).thread_name("memiavl-backup");
        let runtime = builder.enable_all().build()?;
        let handle = runtime.handle().clone();
        let tokio = Arc::new(Tokio(Some(runtime)));
        if reads_files {
            start_blocking_pool(&handle)?;
        }
        let ((until_dropped, driver), shared) = (abortable(future::pending::<()>()), tokio.clone());
        let thread = thread::Builder::new().name("memiavl-backup".into());
        if let Err(error) = thread.spawn(move || shared.block_on(until_dropped)) {
            tracing::debug!(%error, "running the connections on the calling thread");
        }
        Ok(Self { tokio, driver })
    }

    /// `None` if it was told to give up first. Call it only [`outside_async`].
    pub(super) fn wait<T>(
        &self,
        future: impl Future<Output = T>,
        mut gives_up: impl FnMut() -> bool,
    ) -> Option<T> {
        self.tokio.block_on(async {
            let mut future = pin!(future);
            loop {
                match tokio::time::timeout(TICK, &mut future).await {
                    Ok(output) => return Some(output),
                    Err(_) if gives_up() => return None,
                    Err(_) => {}
                }
            }
        })?
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

fn start_blocking_pool(handle: &Handle) -> io::Result<()> {
    // Two, because the kernel may still count a thread just after it was joined.
    let probe = || thread::Builder::new().spawn(thread::park);
    let probes = [probe(), probe()].map(|probe| {
        let probe = probe?;
        probe.thread().unpark();
        Ok::<_, io::Error>(probe.join().is_ok())
    });
    probes.into_iter().try_for_each(|probe| probe.map(drop))?;
    let start = std::panic::AssertUnwindSafe(|| drop(handle.spawn_blocking(|| ())));
    std::panic::catch_unwind(start).map_err(|_| io::ErrorKind::WouldBlock.into())
}

/// Within a caller's runtime ours could not block, and files would go through the caller's pool.
pub(super) fn outside_async<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    if Handle::try_current().is_err() {
        return work();
    }
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, work);
        thread.context("start a thread for", Path::new("a backup"))?.join().map_err(panicked)?
    })
}
