//! Running a kernel without the GIL while staying open to Ctrl-C.

use std::cell::Cell;
use std::hint::black_box;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;

use crate::error::require;
use crate::parallel::{Executor, pool};

/// Below this many cells, waking the pool costs more than it saves.
const SMALL: usize = 30_000;
/// Below this many, a kernel ends before Ctrl-C would be noticed, and the caller need not watch.
const BRIEF: usize = 10_000_000;
const POLL: Duration = Duration::from_millis(50);
/// Bytes that must be free before a kernel starts. Python checks the needs of larger ones.
const HEADROOM: usize = 64 << 20;

thread_local! {
    static THREADS: Cell<usize> = const { Cell::new(1) };
}

/// Set how many threads the kernels use when this thread calls them. Returns the previous number.
#[pyfunction]
pub fn set_threads(threads: usize) -> PyResult<usize> {
    require(
        (1..=1024).contains(&threads),
        "threads must be between 1 and 1024",
    )?;
    Ok(THREADS.replace(threads))
}

/// Tell how many threads the kernels use when this thread calls them.
#[pyfunction]
pub fn threads() -> usize {
    THREADS.get()
}

/// Run `kernel`, which touches about `cells` values, on as many threads as `set_threads` allows.
pub fn run<R: Send>(
    py: Python<'_>,
    cells: usize,
    kernel: impl FnOnce(&Executor) -> R + Send,
) -> PyResult<R> {
    run_reporting(py, cells, None, kernel)
}

/// As `run`. While a long kernel runs, `advance` is called with the pieces that it has done.
pub fn run_reporting<R: Send>(
    py: Python<'_>,
    cells: usize,
    advance: Option<&Py<PyAny>>,
    kernel: impl FnOnce(&Executor) -> R + Send,
) -> PyResult<R> {
    let attend = |py: Python<'_>, done: usize| {
        py.check_signals()?;
        advance.map_or(Ok(()), |advance| advance.call1(py, (done,)).map(drop))
    };
    require_headroom()?;
    if cells < SMALL {
        return Ok(py.detach(|| kernel(&Executor::default())));
    }
    let pool = pool(THREADS.get())?;
    let executor = &Executor::on(pool.clone());
    if cells < BRIEF {
        return Ok(py.detach(|| kernel(executor)));
    }
    let mut result = None;
    py.detach(|| {
        let (finished, waiting) = channel::<()>();
        pool.in_place_scope(|scope| {
            scope.spawn(|_| {
                let _dropped_at_the_end = finished;
                result = Some(kernel(executor));
            });
            // Python delivers signals only to its own threads, so this one keeps asking.
            while waiting.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                Python::attach(|py| attend(py, executor.newly_done()))
                    .inspect_err(|_| executor.stop())?;
            }
            PyResult::Ok(())
        })
    })?;
    Ok(result.expect("the scope waits for its job"))
}

/// Raise `MemoryError` if little memory is left, since an allocation that fails in Rust aborts.
fn require_headroom() -> PyResult<()> {
    // The pages are never touched, so this costs microseconds.
    let mut trial = Vec::<u8>::new();
    let outcome = trial.try_reserve_exact(HEADROOM);
    black_box(trial);
    outcome.map_err(|_| {
        PyMemoryError::new_err("Too little memory is left. Pass a random sample of the rows.")
    })
}
