use super::edit::{self, Mask};
use super::listing::{show, Listing};
use super::rights::{Subject, Typed};
use anyhow::Result;
use sagafs_core::acl::{Acl, Cell};

const LOCAL: Cell = Cell([1; 16]);
const FAR: &str = "6f1c2a90-5b7e-4d11-9c3a-0e8d4b2f7a65";
const HERE: &str = "01010101-0101-0101-0101-010101010101";
const PLAIN: &str = "user_obj:rw-c--\ngroup_obj:r-----\nother_obj:------";

fn read(bytes: impl AsRef<[u8]>) -> Result<Acl> {
    edit::whole(&Listing::of_file(bytes.as_ref())?, LOCAL)
}

fn words(text: &str) -> Vec<String> {
    text.split(' ').map(Into::into).collect()
}

fn set(old: &str, entries: &str, mask: Mask) -> Result<String> {
    let new = edit::merge(&read(old)?, &Listing::of_entries(&words(entries))?, LOCAL, mask)?;
    Ok(show(&new, LOCAL, false))
}

fn remove(old: &str, keys: &str) -> Result<Option<String>> {
    let new = edit::without(&read(old)?, &Listing::of_keys(&words(keys))?, LOCAL, Mask::Recompute)?;
    Ok(new.map(|new| show(&new, LOCAL, false)))
}

fn every_type() -> String {
    let body = format!("{}00000002abcd0000", "07".repeat(24));
    format!(
        "user_obj:rwxcid\nmask_obj:rwx-i-\nuser:0:rwxcid\t#effective:rwx-i-\ngroup_obj:r-x---\n\
         group:20:r---i-\t#effective:r-----\nother_obj:------\nforeign_user:{FAR}/7:r-----\n\
         foreign_group:{FAR}/8:-wx-i-\nforeign_other:{FAR}:--x---\nany_other:--x---\n\
         user_delegate:9:r-----\ngroup_delegate:9:r-----\nforeign_user_delegate:{FAR}/7:r-----\n\
         foreign_group_delegate:{FAR}/8:r-----\nforeign_other_delegate:{FAR}:r-----\n\
         any_other_delegate:r-----\nuser_obj_delegate:r-----\t#effective:------\n\
         extended:{body}:r-----\t#effective:------"
    )
}

#[test]
fn what_is_shown_reads_back() {
    for text in [every_type(), format!("default_cell:{FAR}\n{PLAIN}")] {
        assert_eq!(show(&read(&text).unwrap(), LOCAL, true), text);
    }
}

#[test]
fn a_file_may_be_saved_in_any_way() {
    let text = every_type();
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let marked = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let files: [Vec<u8>; 10] = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
        marked.into(),
        text.replace('\n', "\r").into(),
        text.to_uppercase().into(),
        text.replace(':', " :\u{a0}").replace('/', " / ").replace('\n', " \n\n\t").into(),
        text.replace("user:0", "User:ROOT").into(),
        [b"# caf\xe9\n", text.as_bytes(), b"\n\x1a"].concat(),
    ];
    for (number, file) in files.iter().enumerate() {
        assert_eq!(read(file).unwrap(), read(&text).unwrap(), "{number}");
    }
}

#[test]
fn a_bad_entry_is_named_with_its_line_and_the_reason() {
    for (entry, reason) in [
        ("user:5:rwz", "'z' is not one of the rights"),
        ("user:5", "its rights are missing"),
        ("user:5:", "its rights are missing"),
        ("user::rw", "user_obj"),
        ("usr:5:r", "'usr' is not a type"),
        ("rwx", "write TYPE:RIGHTS"),
        ("user:no such person:r", "there is no user"),
        ("group:4294967295:r", "at most 4294967294"),
        ("any_other:5:r", "names no one"),
        ("foreign_user:5:r", "CELL/ID"),
        ("foreign_other:mars:r", "not the UUID"),
        (&format!("foreign_user:{FAR}/root:r"), "is a number"),
        (&format!("foreign_user:{HERE}/5:r"), "cannot be in the default cell"),
        ("mask_obj_delegate:r", "no delegate form"),
        ("extended:00:r", "not as long as it says"),
        ("unauth_mask:r", "obsolete"),
        ("GROUP_OBJ:w", "the same key"),
    ] {
        let message = format!("{:#}", read(format!("{PLAIN}\r\n\r\n{entry}")).unwrap_err());
        let named = format!("bad entry '{entry}' on line 5: ");
        assert!(message.starts_with(&named) && message.contains(reason), "{message}");
    }
    let many: String = (0..400).map(|id| format!("\nuser:{id}:r")).collect();
    for (file, reason) in [
        ("# nothing\n", "no entries"),
        ("user:5:r", "must have a user_obj"),
        ("abc\0", "not text"),
        (&PLAIN.replace("rw-c", "rw"), "on line 1: user_obj must have the control right"),
        (&format!("{PLAIN}{many}"), "at most 8188 bytes"),
    ] {
        let message = format!("{:#}", read(file).unwrap_err());
        assert!(message.contains(reason), "{message}");
    }
}

#[test]
fn the_mask_follows_the_entries_unless_it_is_given_or_kept() {
    assert!(!set(PLAIN, "other_obj:r", Mask::Recompute).unwrap().contains("mask"));
    let wide = set(PLAIN, "u:5:wc,g:6:x", Mask::Recompute).unwrap();
    let entries =
        "user_obj:rw-c--\nuser:5:-w-c--\ngroup_obj:r-----\ngroup:6:--x---\nother_obj:------";
    assert_eq!(wide, format!("mask_obj:rwxc--\n{entries}"));
    let narrow = set(&wide, "mask_obj:r user:5:rw", Mask::Recompute).unwrap();
    assert!(narrow.contains("user:5:rw----\t#effective:r-----"), "{narrow}");
    assert!(set(&narrow, "user:7:w", Mask::Keep).unwrap().starts_with("mask_obj:r-----"));
    assert!(set(&narrow, "user:7:w", Mask::Recompute).unwrap().starts_with("mask_obj:rwx---"));

    assert!(remove(&wide, "user:5").unwrap().unwrap().starts_with("mask_obj:r-x---"));
    assert_eq!(remove(&wide, "user:5 group:6 mask_obj").unwrap().unwrap(), PLAIN);
    assert_eq!(remove(&narrow, "user:99").unwrap(), None);
    for keys in ["mask_obj", "other_obj", "user:5:rw"] {
        assert!(remove(&wide, keys).is_err(), "{keys}");
    }
}

#[test]
fn rights_mean_what_they_mean_to_setfacl_unless_it_has_no_such_spelling() {
    for (text, document, program, directory) in [
        ("rwX", "rw----", "rwx---", "rwx-id"),
        ("--X", "------", "--x---", "--x---"),
        ("rwx", "rwx---", "rwx---", "rwx-id"),
        ("-w-", "-w----", "-w----", "-w--id"),
        ("6", "rw----", "rw----", "rw--id"),
        ("0", "------", "------", "------"),
        ("RWX", "rwx---", "rwx---", "rwx-id"),
        ("rwx---", "rwx---", "rwx---", "rwx---"),
        ("--X---", "--x---", "--x---", "--x---"),
        ("wxi", "-wx-i-", "-wx-i-", "-wx-i-"),
        ("rwXc", "rw-c--", "rwxc--", "rwxc--"),
    ] {
        let on = |subject| Typed::parse(text).unwrap().for_subject(subject).letters.to_string();
        let found = [Subject::Document, Subject::Program, Subject::Directory].map(on);
        assert_eq!(found, [document, program, directory], "{text}");
    }
    for text in ["8", "755", "r5", "+x"] {
        assert!(Typed::parse(text).is_err(), "{text}");
    }
    assert_eq!(
        set(PLAIN, "u::r,g::-,o:4", Mask::Recompute).unwrap(),
        "user_obj:r--c--\ngroup_obj:------\nother_obj:r-----"
    );
    assert!(format!("{:#}", set(PLAIN, "root:r", Mask::Recompute).unwrap_err())
        .contains("write 'user:root'"));
    assert!(set(PLAIN, "u:5:rw", Mask::Keep).unwrap().starts_with("mask_obj:r-----"));
}

#[test]
fn a_typed_user_is_the_same_person_whatever_the_default_cell() {
    let foreign = format!("default_cell:{FAR}\n{PLAIN}");
    let both = set(&foreign, &format!("user:5:r foreign_user:{FAR}/5:w"), Mask::Recompute).unwrap();
    assert!(both.contains(&format!("\nuser:5:-w----\nforeign_user:{HERE}/5:r-----\n")), "{both}");
    let left = remove(&both, "user:5").unwrap().unwrap();
    assert!(left.contains("\nuser:5:-w----") && !left.contains(HERE), "{left}");
}
