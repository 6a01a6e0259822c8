pub(crate) fn count_review() {}
