#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    proofmill_fuzz::node_reply::check(input);
});
