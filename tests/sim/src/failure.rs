//! How a run fails. Checks panic, as the product's own assertions do, and both are caught here.

use std::cell::RefCell;
use std::fmt;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

const VIOLATION: &str = "safety violation: ";

thread_local! {
    /// `Some` while a run is being watched on this thread.
    static CAUGHT: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Why a run failed.
#[derive(Clone, Debug)]
pub struct Failure(String);

impl Failure {
    /// What callers or replicas saw go wrong, unless this is a hang, a crash or a failed assertion.
    pub fn violation(&self) -> Option<&str> {
        self.0.strip_prefix(VIOLATION)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Ends the run because a guarantee is broken.
pub(crate) fn violated(what: impl fmt::Display) -> ! {
    panic!("{VIOLATION}{what}")
}

pub(crate) fn catch<T>(run: impl FnOnce() -> T) -> Result<T, Failure> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            CAUGHT.with_borrow_mut(|caught| match (caught, info.location()) {
                (Some(text), Some(at)) => {
                    *text = format!("{}\n  at {at}", info.payload_as_str().unwrap_or("a panic"));
                }
                _ => usual(info),
            });
        }));
    });
    let outer = CAUGHT.replace(Some(String::new()));
    let result = panic::catch_unwind(AssertUnwindSafe(run));
    let text = CAUGHT.replace(outer).unwrap_or_default();
    // The hook does not see the panic of another thread, such as that of a replay.
    result.map_err(|cause| match cause.downcast_ref::<String>() {
        Some(cause) if text.is_empty() => Failure(cause.clone()),
        _ => Failure(text),
    })
}
