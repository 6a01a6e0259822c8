mod blame;
mod messages;
mod order;
mod placement;
mod rig;

use std::cell::Cell;

thread_local! {
    static REVIEWS: Cell<usize> = const { Cell::new(0) };
}

pub(crate) fn count_review() {
    REVIEWS.set(REVIEWS.get() + 1);
}
