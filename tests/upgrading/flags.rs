//! Commands, flags, their variables, defaults and choices, as `--help` lists them.

use crate::builds::{Build, Offers, assert_kept};
use crate::support::Project;

fn offers(build: Build) -> Offers {
    let (mut project, mut offers) = (Project::new(""), Offers::new());
    project.binary = build.binary();
    let mut commands = vec![String::new()];
    while let Some(command) = commands.pop() {
        let help = project.run(&format!("{command} --help")).success().stdout;
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names = listed.map_while(|line| line.split_whitespace().next());
        commands
            .extend(names.filter(|name| *name != "help").map(|name| format!("{command}{name} ")));
        offers.insert(command.trim().to_owned());
        offers.extend(arguments(&help).into_iter().map(|offer| format!("{command}{offer}")));
    }
    offers
}

fn arguments(help: &str) -> Vec<String> {
    let (mut offers, mut argument, mut positions) = (Vec::new(), String::new(), 0);
    for line in help.lines().filter(|line| line.starts_with("  ")) {
        // An argument is indented by at most six spaces, and what describes it by more.
        let (text, is_head) = (line.trim(), !line.starts_with("       "));
        let head = text.split("  ").next().unwrap();
        if is_head && head.starts_with('-') {
            let value = if head.contains('<') { " VALUE" } else { "" };
            for flag in head.split([' ', ',']).filter(|word| word.starts_with('-')) {
                argument = flag.to_owned();
                offers.push(format!("{flag}{value}"));
            }
        } else if is_head && head.starts_with(['<', '[']) {
            positions += 1;
            argument = format!("argument {positions}");
            offers.push(argument.clone());
            offers.extend(head.starts_with('[').then(|| format!("{argument} is optional")));
        } else if let Some(choice) = text.strip_prefix("- ") {
            offers.push(format!("{argument} takes {}", choice.split(':').next().unwrap()));
        }
        for note in text.split('[').filter_map(|note| note.split_once(']')?.0.split_once(": ")) {
            match note {
                ("env", variable) => {
                    offers.push(format!("{argument} from {}", variable.split('=').next().unwrap()));
                }
                // One with spaces is a description, which may be reworded.
                ("default", value) if !value.contains(' ') => {
                    offers.push(format!("{argument} is {value}"));
                }
                ("possible values", all) => {
                    offers
                        .extend(all.split(", ").map(|choice| format!("{argument} takes {choice}")));
                }
                _ => {}
            }
        }
    }
    offers
}

#[test]
fn every_released_command_flag_and_variable_is_kept() {
    let samples = [
        "dead retry --all",
        "run argument 1",
        "agent --slots VALUE",
        "agent --fatal-xids from PROOFMILL_FATAL_XIDS",
        "agent --sandbox is required",
        "status --nats from NATS_URL",
        "manual --log-format takes json",
    ];
    assert_kept(offers, &samples);
}
