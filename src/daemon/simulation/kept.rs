//! The shrunk steps of faults that the simulation has found, and of some that few seeds come upon.

use super::check::Effort;
use super::run::run_traced;
use super::step::{Command::*, Fault::*, Job::*, LogChange::*, Node::*, Partner::*, Setting::*, Site::*, Step::*};
use super::step::{Setup, Step, Stop};

const PLAIN: Setup = Setup { edges: 1, has_relay: false, topics: [false; 2], logs_begin_alike: false };

#[track_caller]
fn holds(setup: Setup, steps: &[Step]) {
    if let Err(violation) = run_traced(setup, steps, Effort::Thorough, 0) {
        panic!("{:?}: {}", violation.rule, violation.message);
    }
}

#[test]
fn every_packaging_carries_each_line_through_a_relay() {
    let change = |which| {
        [
            Configure(Edge(0), Packaging(One, which)),
            Configure(Relay, Packaging(One, which + 2)),
            Write(0, 0, Main, 2),
            Round,
        ]
    };
    let steps: Vec<Step> = (0..5).flat_map(change).collect();
    holds(Setup { has_relay: true, ..PLAIN }, &steps);
    holds(Setup { has_relay: true, topics: [true; 2], ..PLAIN }, &steps);
}

#[test]
fn what_a_filter_or_a_sample_leaves_out_is_never_called_complete() {
    for (node, topics) in [(Edge(0), [false; 2]), (Relay, [false; 2]), (Edge(0), [true; 2]), (Relay, [true; 2])] {
        let thin = |which| [Configure(node, Thinner(One, which)), Write(0, 0, Main, 4), Wait(70), Round];
        let late = [Operate(Edge(0), BackfillArchive(30), None), Round];
        let given_up = [Transit(node, One, Down), Write(0, 0, Main, 2), Wait(70), Round];
        let back = [Operate(node, Abandon(One), None), Configure(node, Thinner(One, 0)), Transit(node, One, Up)];
        let steps = [&thin(0)[..], &thin(1), &thin(2), &thin(0), &thin(4), &late, &given_up, &back, &thin(0)].concat();
        holds(Setup { has_relay: true, topics, ..PLAIN }, &steps);
    }
}

#[test]
fn a_log_that_so_far_is_only_the_start_of_another_sites_is_not_lost() {
    holds(Setup { logs_begin_alike: true, ..PLAIN }, &[Write(0, 0, Main, 1)]);
}
#[test]
fn a_quiet_site_that_shares_its_first_line_with_a_busy_one_is_not_in_doubt() {
    holds(Setup { logs_begin_alike: true, ..PLAIN }, &[Write(0, 1, Other, 4), Write(0, 0, Main, 1)]);
}

#[test]
fn what_is_left_of_a_log_after_a_line_in_doubt_is_in_doubt_too() {
    let steps = [
        Write(0, 0, Main, 1),
        Log(0, 0, Rename),
        Work(Edge(0), Once, None),
        Write(0, 0, Other, 2),
        Log(0, 0, Rename),
        Log(0, 0, DeleteOldest),
        Wait(400),
        Write(0, 1, Main, 1),
        Round,
        Log(0, 0, RemoveLine(4)),
    ];
    holds(Setup { logs_begin_alike: true, ..PLAIN }, &steps);
}

#[test]
fn a_missing_file_of_backfilled_lines_flags_their_time() {
    let steps = [
        Round,
        Wait(70),
        Round,
        Operate(Edge(0), BackfillArchive(30), None),
        Work(Edge(0), Once, None),
        Transit(Edge(0), One, Withhold(0)),
        Wait(70),
        Write(0, 0, Main, 1),
        Round,
    ];
    holds(PLAIN, &steps);
}

#[test]
fn a_retired_edge_that_comes_back_is_waited_for() {
    let steps = [
        Write(0, 0, Main, 1),
        Round,
        Operate(Collector, Retire(0), None),
        Write(0, 0, Main, 1),
        Round,
        Wait(3),
        Write(0, 0, Main, 1),
        Work(Collector, Once, None),
    ];
    holds(PLAIN, &steps);
}

#[test]
fn a_relay_passes_on_what_it_holds_of_a_source_that_it_has_dropped() {
    let steps = [
        Write(0, 0, Main, 1),
        Work(Edge(0), Once, None),
        Work(Relay, Pull, None),
        Work(Relay, Store, None),
        Configure(Relay, Source(One)),
        Wait(70),
        Round,
    ];
    holds(Setup { has_relay: true, ..PLAIN }, &steps);
}

#[test]
fn a_rejected_line_that_is_joined_to_another_log_is_not_retried_twice() {
    let rejected = [Write(0, 1, Main, 1), ServerFormat(0), Write(0, 1, Main, 1), Log(0, 1, Rename)];
    holds(PLAIN, &[&rejected[..], &[Work(Edge(0), Once, None), Log(0, 1, Join)]].concat());
}

#[test]
fn a_line_that_was_billed_is_not_retried_from_a_joined_log_in_another_format() {
    let rotated = [Write(0, 0, Main, 1), Log(0, 0, Rename), Write(0, 0, Other, 1), Log(0, 0, Rename)];
    holds(PLAIN, &[&rotated[..], &[Work(Edge(0), Once, None), Log(0, 0, Join), Configure(Edge(0), Format)]].concat());
}

#[test]
fn an_edit_of_the_only_rotated_log_during_a_stop_is_no_loss() {
    holds(PLAIN, &[Write(0, 0, Extra, 3), Log(0, 0, Rename), Work(Edge(0), Once, None), Log(0, 0, Edit(3))]);
}

#[test]
fn a_log_that_backfill_met_first_leaves_no_gap_when_it_is_compressed() {
    let backfilled = [Write(0, 0, Extra, 1), Operate(Edge(0), Backfill(One), None)];
    holds(PLAIN, &[&backfilled[..], &[Log(0, 0, Rename), Log(0, 0, Compress(4)), Write(0, 0, Main, 1)]].concat());
}

#[test]
fn a_rejected_line_is_not_retried_after_a_joined_log_has_sent_it() {
    let reformat = || Configure(Edge(0), Format);
    let rejected = [Write(0, 1, Main, 1), ServerFormat(0), reformat(), reformat(), Write(0, 1, Main, 1)];
    let joined = [Log(0, 1, Rename), Work(Edge(0), Once, None), Log(0, 1, Join), reformat()];
    holds(PLAIN, &[&rejected[..], &joined].concat());
}

#[test]
fn the_statement_of_a_removed_destination_of_messages_lists_no_files() {
    let toggle = || Configure(Edge(0), SecondPartner);
    let steps = [toggle(), toggle(), Write(0, 1, Other, 1), Wait(7200), Round, toggle(), Work(Collector, Pull, None)];
    holds(Setup { topics: [true, false], ..PLAIN }, &steps);
}

#[test]
fn a_relays_watermark_waits_for_a_partner_that_is_behind_while_another_blocks() {
    let mut steps = vec![Configure(Relay, OnFull(Two))];
    for (partner, site) in [(One, Main), (Two, Other)] {
        steps.extend([Configure(Relay, Quota(partner)), Transit(Relay, partner, Down), Write(0, 0, site, 3), Round]);
    }
    steps.extend([Write(0, 0, Main, 2), Wait(400), Round, Transit(Relay, One, Up), Round, Wait(70), Round]);
    holds(Setup { has_relay: true, ..PLAIN }, &steps);
}

#[test]
fn a_merge_can_be_cut_off_at_any_point() {
    for stop in [Stop::Kill, Stop::PowerCut] {
        let merge = |points| [Write(0, 0, Main, 1), Round, Compact(Some((stop, points)))];
        holds(PLAIN, &(0..24).flat_map(merge).collect::<Vec<Step>>());
    }
}

#[test]
fn an_erasure_can_be_cut_off_at_any_point_and_covers_a_line_that_is_on_its_way() {
    for stop in [Stop::Kill, Stop::PowerCut] {
        let erase = |points: u32| [Write(0, 0, Main, 2), Round, Erase(2 * points as usize, Some((stop, points)))];
        holds(PLAIN, &(0..26).flat_map(erase).collect::<Vec<Step>>());
    }
    holds(PLAIN, &[Write(0, 0, Main, 2), Erase(0, None), Round, Operate(Edge(0), Resend(One), None), Round]);
}

#[test]
fn an_iceberg_table_is_whole_wherever_a_commit_or_a_merge_is_cut_off() {
    for stop in [Stop::Kill, Stop::PowerCut] {
        let turn = |points| {
            let cut = Some((stop, points));
            let sent = [Write(0, 0, Main, 1), Wait(70), Work(Edge(0), Once, None), Work(Collector, Pull, None)];
            sent.into_iter().chain([Work(Collector, Store, cut), Compact(cut)])
        };
        let steps = [Configure(Collector, Iceberg)].into_iter().chain((0..24).flat_map(turn));
        holds(PLAIN, &steps.collect::<Vec<Step>>());
    }
}

#[test]
fn the_parts_of_a_log_that_is_split_while_it_waits_are_not_billed_beside_the_whole() {
    let waiting = [ServerFormat(1), Write(1, 0, Other, 3), Log(1, 0, CopyTruncate), Work(Edge(1), Read, None)];
    let split = [Log(1, 0, Split(2)), Configure(Edge(1), Format), Work(Edge(1), Read, None)];
    holds(Setup { edges: 2, ..PLAIN }, &[&waiting[..], &split].concat());
}

#[test]
fn a_gap_reaches_the_last_write_that_the_files_show_although_the_clock_has_stepped_back() {
    let lost = [SetClock(Edge(0), 3600), Write(0, 0, Main, 1), Log(0, 0, Rename), Log(0, 0, DeleteOldest)];
    holds(PLAIN, &[&lost[..], &[SetClock(Edge(0), 90), Work(Edge(0), Once, None)]].concat());
}

#[test]
fn a_gap_reaches_the_last_write_that_was_seen_of_a_log_although_the_clock_has_stepped_back() {
    let waiting = [ServerFormat(0), SetClock(Edge(0), 3600), Write(0, 0, Main, 3), Work(Edge(0), Once, None)];
    holds(PLAIN, &[&waiting[..], &[SetClock(Edge(0), 0), Log(0, 0, Rename), Log(0, 0, DeleteOldest)]].concat());
}

#[test]
fn a_copy_that_nothing_joins_to_the_known_logs_is_complete_once_its_gap_is_accepted() {
    let copy = |site| [Write(0, 1, site, 1), Log(0, 1, CopyTruncate)];
    let known = [&copy(Other)[..], &[Work(Edge(0), Once, None), Log(0, 1, DeleteOldest)]].concat();
    holds(PLAIN, &[&known[..], &copy(Main)].concat());
}

#[test]
fn two_unread_logs_that_begin_alike_are_not_taken_for_copies() {
    let steps = [Write(0, 0, Main, 1), Log(0, 0, Rename), Write(0, 0, Other, 1)];
    holds(Setup { logs_begin_alike: true, ..PLAIN }, &steps);
}

#[test]
fn an_idle_stream_of_messages_is_complete_once_what_it_abandoned_is_accepted() {
    let stuck = [Write(0, 0, Main, 1), Round, Transit(Edge(0), One, Down), Write(0, 0, Main, 2), Round];
    holds(Setup { topics: [true, false], ..PLAIN }, &[&stuck[..], &[Operate(Edge(0), Abandon(One), None)]].concat());
}

#[test]
fn a_gap_is_not_given_up_with_the_heartbeat_that_declares_it() {
    let lost = [Write(0, 0, Main, 1), Log(0, 0, Rename), Log(0, 0, DeleteOldest), Wait(400)];
    let given_up = [Transit(Edge(0), One, Down), Round, Wait(400), Operate(Edge(0), Abandon(One), None)];
    holds(Setup { topics: [true, false], ..PLAIN }, &[&lost[..], &given_up].concat());
}

#[test]
fn a_gap_begins_as_far_back_as_the_clock_has_stepped() {
    let ahead = [SetClock(Edge(0), 3600), Write(0, 0, Main, 1), Work(Edge(0), Once, None), SetClock(Edge(0), 90)];
    let lost = [Write(0, 0, Main, 4), Log(0, 0, Rename), Log(0, 0, DeleteOldest), Work(Edge(0), Once, None)];
    holds(PLAIN, &[&ahead[..], &lost, &[Write(0, 1, Main, 1)]].concat());
}

#[test]
fn a_short_log_that_begins_like_a_longer_one_is_billed_when_either_is_compressed() {
    for (first, second) in [(Main, Other), (Other, Main)] {
        let steps = [Write(0, 0, first, 1), Log(0, 0, Rename), Log(0, 0, Compress(0)), Write(0, 0, second, 1)];
        holds(Setup { logs_begin_alike: true, ..PLAIN }, &steps);
    }
}

#[test]
fn a_joined_log_is_not_in_doubt_for_a_line_with_which_another_site_begins_too() {
    let first = [Write(0, 0, Main, 2), Log(0, 1, Rename), Log(0, 0, CopyTruncate)];
    let second = [Write(0, 0, Main, 4), Log(0, 0, Rename), Round, Log(0, 0, Join)];
    holds(Setup { logs_begin_alike: true, ..PLAIN }, &[&first[..], &second].concat());
}

#[test]
fn a_log_is_not_billed_again_after_a_copy_that_lacks_one_of_its_lines() {
    let edited = [Write(0, 1, Main, 4), Log(0, 1, Rename), Log(0, 1, RemoveLine(1))];
    holds(PLAIN, &[&edited[..], &[Work(Edge(0), Read, None); 2]].concat());
}

#[test]
fn logs_that_are_joined_after_their_format_has_left_the_config_are_not_billed_again() {
    let read = [Write(0, 0, Main, 2), Log(0, 0, Rename), Write(0, 0, Extra, 3), Work(Edge(0), Once, None)];
    let changed = [ServerFormat(0), Configure(Edge(0), Format), Work(Edge(0), Once, None), Log(0, 0, Join)];
    holds(PLAIN, &[read, changed].concat());
}

#[test]
fn a_partner_that_is_away_during_a_retry_is_never_told_that_it_has_the_line() {
    let rejected = [ServerFormat(0), Write(0, 0, Other, 1), Configure(Edge(0), OnMismatch), Work(Edge(0), Once, None)];
    let retried = [Configure(Edge(0), Format), Configure(Edge(0), SecondPartner), Operate(Edge(0), Retry, None)];
    holds(PLAIN, &[&rejected[..], &retried].concat());
}

#[test]
fn an_iceberg_hint_outlasts_a_kill_and_then_a_power_cut() {
    let stored = [Configure(Collector, Iceberg), Write(0, 0, Main, 1), Round, Compact(None), Write(0, 0, Extra, 2)];
    let erased = [Erase(34, Some((Stop::Kill, 6))), Erase(31, Some((Stop::PowerCut, 14)))];
    holds(PLAIN, &[&stored[..], &erased].concat());
}

#[test]
fn a_gap_is_heard_of_without_the_heartbeat_that_declares_it() {
    let deaf = [Write(0, 0, Main, 1), Round, Transit(Edge(0), One, LoseHeartbeats)];
    let lose = [Write(0, 0, Main, 1), Log(0, 0, Rename), Log(0, 0, DeleteOldest), Wait(70), Round];
    let with_records = [Wait(70), Write(0, 0, Main, 1), Wait(70), Round];
    let with_heartbeat = [Transit(Edge(0), One, Mend), Wait(70), Round];
    // Twenty are more than a link recalls.
    for losses in [1, 20] {
        for end in [&with_records[..], &with_heartbeat] {
            holds(Setup { topics: [true, false], ..PLAIN }, &[&deaf[..], &lose.repeat(losses), end].concat());
        }
    }
}

#[test]
fn the_second_half_of_a_split_log_is_not_billed_again_when_the_first_is_compressed() {
    let read = [Write(0, 0, Main, 4), Log(0, 0, CopyTruncate), Work(Edge(0), Once, None)];
    holds(PLAIN, &[&read[..], &[Log(0, 0, Split(0)), Log(0, 0, Compress(0))]].concat());
}

#[test]
fn the_end_of_a_deleted_log_is_not_billed_after_the_part_that_was_split_off_it() {
    let open = [Configure(Edge(0), SecondPartner), Write(0, 0, Extra, 1), Work(Edge(0), Read, None)];
    let split = [Write(0, 0, Other, 1), Log(0, 0, Rename), Log(0, 0, Split(0))];
    holds(PLAIN, &[&open[..], &split, &[Configure(Edge(0), SecondPartner), Work(Edge(0), Read, None)]].concat());
}

#[test]
fn a_stop_just_after_an_edit_declares_no_gap_for_the_original() {
    let read = [Write(0, 0, Other, 3), Log(0, 0, Rename), Work(Edge(0), Once, None), Work(Edge(0), Read, None)];
    holds(PLAIN, &[&read[..], &[Log(0, 0, Edit(0)), Work(Edge(0), Read, None)]].concat());
}

#[test]
fn the_unread_end_of_an_open_log_is_billed_once_when_the_log_is_split() {
    let open = [Write(0, 0, Other, 4), Work(Edge(0), Read, None), Write(0, 0, Other, 1)];
    holds(PLAIN, &[open, [Log(0, 0, Rename), Log(0, 0, Split(0)), Work(Edge(0), Read, None)]].concat());
}

#[test]
fn an_edited_log_is_not_taken_for_the_sequel_of_another_site_that_begins_alike() {
    let read = [Write(0, 0, Main, 2), Log(0, 0, Rename), Work(Edge(0), Once, None)];
    let steps = [&read[..], &[Log(0, 0, Edit(2)), Log(0, 1, CopyTruncate)]].concat();
    holds(Setup { logs_begin_alike: true, ..PLAIN }, &steps);
}

#[test]
fn a_relay_tells_at_once_of_a_missing_file_from_behind_its_watermark() {
    let backfilled = [Round, Operate(Edge(0), BackfillArchive(30), None), Work(Edge(0), Once, None)];
    let later = [Transit(Edge(0), One, Withhold(0)), Write(0, 0, Main, 1), Round];
    let steps = [&[Write(0, 0, Main, 1), Write(0, 0, Other, 1)][..], &backfilled, &later].concat();
    holds(Setup { has_relay: true, ..PLAIN }, &steps);
}

#[test]
fn an_iceberg_table_does_not_go_back_after_a_kill_and_then_a_power_cut() {
    let stored = [Configure(Collector, Iceberg), Configure(Collector, Retention), Write(0, 0, Main, 1), Round];
    let expired = [Wait(172_800), Work(Collector, Store, Some((Stop::Kill, 11))), Compact(Some((Stop::PowerCut, 26)))];
    holds(PLAIN, &[&stored[..], &expired].concat());
}

#[test]
fn a_heartbeat_that_recalls_what_was_abandoned_shows_which_messages_never_come() {
    let given_up = [Operate(Edge(0), BackfillArchive(200), None), Operate(Edge(0), Abandon(One), None), Round];
    let steps = [&[Transit(Edge(0), One, LoseHeartbeats)][..], &given_up].concat();
    holds(Setup { topics: [true, false], ..PLAIN }, &steps);
}

#[test]
fn the_last_known_log_shows_that_none_came_and_went_even_when_it_is_joined_to_another() {
    let copied = |lines| [Write(0, 0, Main, lines), Log(0, 0, CopyTruncate)];
    holds(PLAIN, &[&copied(2)[..], &copied(3), &[Round], &copied(1), &[Log(0, 0, Join)]].concat());
}

#[test]
fn a_backfill_among_unread_logs_that_begin_alike_takes_no_line_from_another_partner() {
    let rotated = |site, lines, which| [Write(0, 0, site, lines), Log(0, 0, CopyTruncate), Log(0, 0, Compress(which))];
    let steps = [&rotated(Main, 1, 0)[..], &rotated(Other, 2, 1), &[Operate(Edge(0), Backfill(One), None)]].concat();
    holds(Setup { logs_begin_alike: true, ..PLAIN }, &steps);
}

#[test]
fn a_rejected_line_is_not_retried_once_an_edited_copy_of_it_has_been_read() {
    let first = [Write(0, 0, Main, 1), Round, Configure(Edge(0), Format), Log(0, 0, Rename)];
    let rejected = [Write(0, 0, Main, 1), Log(0, 0, Rename), Work(Edge(0), Once, None), Configure(Edge(0), Format)];
    holds(PLAIN, &[&first[..], &rejected, &[Log(0, 0, Edit(1))]].concat());
}

#[test]
fn a_line_before_a_head_that_two_joined_logs_share_is_not_billed_again() {
    let read = [Write(0, 0, Main, 1), Log(0, 0, CopyTruncate), Write(0, 0, Main, 3), Log(0, 0, Rename)];
    let joined = [Work(Edge(0), Once, None), Log(0, 0, Join), Log(0, 0, RemoveLine(0))];
    holds(Setup { logs_begin_alike: true, ..PLAIN }, &[&read[..], &joined].concat());
}

#[test]
fn a_file_that_an_iceberg_table_lists_outlasts_a_kill_and_then_a_power_cut() {
    let stored = [Write(0, 0, Other, 1), Configure(Collector, Iceberg), Round];
    let merged = [Compact(Some((Stop::Kill, 6))), Compact(Some((Stop::PowerCut, 20)))];
    holds(PLAIN, &[&stored[..], &merged].concat());
}

#[test]
fn the_last_second_of_a_split_log_is_not_billed_again_when_its_first_line_is_edited() {
    let split = [Write(0, 0, Main, 3), Log(0, 0, Rename), Work(Edge(0), Once, None), Log(0, 0, Split(0))];
    let edited = [Write(0, 0, Extra, 1), Log(0, 0, Rename), Log(0, 0, Edit(4))];
    holds(PLAIN, &[&split[..], &edited].concat());
}

#[test]
fn an_overlap_is_found_although_the_last_message_of_the_old_stream_has_not_come() {
    let sent = [Write(0, 1, Main, 4), Wait(70), Work(Edge(0), Once, None), Transit(Edge(0), One, Withhold(0))];
    holds(Setup { topics: [true, true], ..PLAIN }, &[&sent[..], &[LoseState(Edge(0)), Round]].concat());
}

#[test]
fn an_edited_log_is_no_sign_of_a_lost_one_while_other_logs_are_read() {
    let read = [Write(0, 0, Main, 2), Log(0, 0, Rename), Work(Edge(0), Once, None)];
    let edited = [Write(0, 0, Other, 1), Write(0, 1, Extra, 4), Log(0, 0, Edit(2)), Work(Edge(0), Read, None)];
    holds(PLAIN, &[&read[..], &edited].concat());
}

#[test]
fn two_unread_logs_that_begin_alike_are_told_apart_when_one_is_compressed() {
    let alike = Setup { logs_begin_alike: true, ..PLAIN };
    let older = [Write(0, 0, Main, 1), Log(0, 0, CopyTruncate), Log(0, 0, Compress(1))];
    holds(alike, &[&older[..], &[Write(0, 0, Main, 3), Write(0, 1, Main, 1)]].concat());
    holds(alike, &[&older[..], &[Write(0, 0, Main, 1), Write(0, 1, Main, 3), Write(0, 0, Extra, 2)]].concat());
}

#[test]
fn a_backfill_does_not_read_anew_an_edited_log_whose_lines_were_all_rejected() {
    let read = [Write(0, 0, Main, 4), Wait(70), Configure(Edge(0), SecondPartner), Work(Edge(0), Once, None)];
    let edited = [ServerFormat(0), Configure(Edge(0), Format), Log(0, 0, RemoveLine(0)), Work(Edge(0), Once, None)];
    holds(PLAIN, &[&read[..], &edited, &[Configure(Edge(0), Format)]].concat());
}

#[test]
fn a_missing_message_is_found_at_its_time_although_its_senders_clock_has_gone_back() {
    let lost = [Write(0, 1, Main, 1), Work(Edge(0), Once, None), Transit(Edge(0), One, Withhold(0))];
    let stepped = [SetClock(Edge(0), -155_520_000), Write(0, 0, Main, 1), Round, SetClock(Edge(0), 0), Round];
    holds(Setup { topics: [true, true], ..PLAIN }, &[&lost[..], &stepped].concat());
}

#[test]
fn a_heartbeat_that_comes_after_later_records_does_not_bring_back_a_gap_that_they_mend() {
    let late = [Write(0, 0, Main, 1), Round, Transit(Edge(0), One, DelayHeartbeats), Configure(Edge(0), OnMismatch)];
    let rejected = [ServerFormat(0), Write(0, 0, Main, 1), Wait(70), Round];
    let retried = [Configure(Edge(0), Format), Operate(Edge(0), Retry, None), Round];
    holds(Setup { topics: [true, false], ..PLAIN }, &[&late[..], &rejected, &retried].concat());
}
