//! Input files and messages.

use std::io::{Read, repeat};

use proofmill_pipeline::json::{
    block_of, read_task, read_tasks, stream_tasks, stream_tasks_within,
};

use crate::as_people_save;

/// Checks that a file gives `line block payload` for each task, or an error, however it is saved.
#[track_caller]
fn check(file: &str, expected: &[&str]) {
    for bytes in as_people_save(file) {
        let found: Vec<_> = match read_tasks(&bytes, None) {
            Ok(tasks) => {
                tasks.iter().map(|t| format!("{} {} {}", t.line, t.block, t.payload)).collect()
            }
            Err(error) => vec![error.to_string()],
        };
        assert_eq!(found, expected, "{bytes:?}");
    }
}

#[test]
fn tasks_come_as_lines_values_or_arrays() {
    check("\n7\n\n{\"block\": 8, \"a\": \"😀\"}\n", &["2 7 7", "4 8 {\"block\":8,\"a\":\"😀\"}"]);
    check(
        "{\n\"block\": 1\n}{\"block\": 2} 3",
        &["1 1 {\"block\":1}", "3 2 {\"block\":2}", "3 3 3"],
    );
    check("[\n1,\n2\n]\n[]", &["2 1 1", "3 2 2"]);
    check("1\n\u{feff}2\n\u{feff}[3]", &["1 1 1", "2 2 2", "3 3 3"]);
    check("\n \n", &[]);
    check("", &[]);
}

#[test]
fn a_reply_stands_for_its_result() {
    let reply = r#"{"id": 1, "result": {"number": "0xb872"}, "error": null, "jsonrpc": "2.0"}"#;
    let task = r#"1 47218 {"number":"0xb872"}"#;
    check(reply, &[task]);
    check(&format!("[{reply}, {reply}]"), &[task, task]);
    check(r#"{"block": 1, "result": 2}"#, &[r#"1 1 {"block":1,"result":2}"#]);
    check(
        r#"{"jsonrpc": "2.0", "error": {"code": -32005, "message": "rate\nlimit"}}"#,
        &["line 1: the JSON-RPC reply is an error: rate\\nlimit"],
    );
    check(
        r#"{"jsonrpc": "2.0", "result": null}"#,
        &["line 1: the JSON-RPC reply's result is null: the node may not have that block"],
    );
}

#[test]
fn malformed_input_is_refused_whole() {
    check("1\n2,\n3", &["line 2: expected a JSON value, found ',', at column 2"]);
    check(
        "1\n{\"block\": 2\n{\"block\": 3}",
        &["line 3: expected ',' or '}', found '{', at column 1, in the task that starts on line 2"],
    );
    check(
        "07",
        &[
            "line 1: expected the end of the number (quote it if it starts with 0 or 0x), found '7', at column 2",
        ],
    );
    check("[1,\n-2]", &["line 2: the task is -2, but a block number cannot be negative"]);
    for (bytes, error) in [
        (&b"1\r\n\"\xff\""[..], "line 2: the text is not valid UTF-8, at column 2"),
        (b"\xff\xfe1\0\n\0\0\xd8", "line 2: the text is not valid UTF-16, at column 1"),
        (b"\xff\xfe1\0\n", "line 1: the text is not valid UTF-16, at column 2"),
        (b"\xff\xfe\0\0", "line 1: the text is UTF-32, not UTF-8 or UTF-16"),
        (b"\x1f\x8b\x08", "line 1: this is a gzip archive, not text"),
    ] {
        assert_eq!(read_tasks(bytes, None).unwrap_err().to_string(), error);
    }
}

#[test]
fn a_block_number_is_an_integer_in_decimal_or_hex() {
    for spelling in ["26", r#""26""#, r#""026""#, r#""0x1a""#, r#""0X001A""#] {
        assert_eq!(block_of(spelling, Some("h")).unwrap(), 26);
        assert_eq!(block_of(&format!(r#"{{"number":1,"block":{spelling}}}"#), None).unwrap(), 26);
        let nested = format!(r#"{{"block":1,"h":{{"n":{spelling}}}}}"#);
        assert_eq!(block_of(&nested, Some("h.n")).unwrap(), 26);
    }
    assert_eq!(block_of("9223372036854775807", None).unwrap(), i64::MAX as u64);
    for (payload, field, error) in [
        ("9223372036854775808", None, "at most 2^63 - 1"),
        (r#"{"block":1.5}"#, None, "`block` is 1.5, but a block number is a whole number"),
        (r#"{"block":"-1"}"#, None, "cannot be negative"),
        (r#"{"block_num":null,"block":1}"#, None, "`block_num` is null"),
        (r#"{"block":"0x"}"#, None, "an integer, a decimal string or a 0x string"),
        (r#"{"block":"+1"}"#, None, "an integer, a decimal string or a 0x string"),
        (r#"{"height":1}"#, None, "set `block_field`"),
        (r#"{"block":1}"#, Some("height"), "no field `height`"),
    ] {
        let found = block_of(payload, field).unwrap_err().to_string();
        assert!(found.contains(error), "{payload}: {found}");
    }
}

#[test]
fn a_message_is_exactly_one_task() {
    let task = read_task(b" {\"h\": 3}\n", Some("h")).unwrap();
    assert_eq!((task.block, task.payload.as_str()), (3, "{\"h\":3}"));
    let refused = [("", "found the end"), ("1 2", "nothing after"), ("[1]", "not an array")];
    for (message, error) in refused {
        let cause = read_task(message.as_bytes(), None).unwrap_err().cause;
        assert!(cause.contains(error), "{message}");
    }
}

#[test]
fn reading_stops_at_a_task_that_is_too_large() {
    let endless = b"1\n{\"block\": 2, \"witness\": \"".chain(repeat(b'a'));
    let error = stream_tasks(endless, None, 1000).unwrap_err().to_string();
    assert!(error.starts_with("line 2: the task is larger than max_task_size, 1"), "{error}");
    assert_eq!(stream_tasks(&b"[ 123, 456 ]"[..], None, 3).unwrap().len(), 2);
    assert!(stream_tasks(&b"1234"[..], None, 3).is_err());
}

#[test]
fn reading_stops_where_the_tasks_outgrow_their_memory_however_they_are_saved() {
    for file in as_people_save(&"7\n".repeat(2000)) {
        let error = stream_tasks_within(&file[..], None, 100, 100_000).unwrap_err();
        assert!((500..2000).contains(&error.line), "{error}");
        assert!(error.cause.contains("too large for memory, of which it may take 100kB"));
    }
    let endless_utf16 = b"\"\0".chain(repeat(b'a'));
    assert!(stream_tasks(endless_utf16, None, 1000).unwrap_err().cause.contains("max_task_size"));
}

#[test]
fn characters_of_two_units_survive_anywhere_in_a_long_utf16_file() {
    let task = format!("{{\"block\":1,\"a\":\"{}\"}}", "😀".repeat(20_000));
    for file in as_people_save(&task) {
        assert!(read_tasks(&file, None).unwrap()[0].payload == task);
    }
}
