//! The rule itself, whatever enforces it.

mod history;
mod lifetime;
mod races;
mod shapes;
mod text;

with_and_without_the_rule! {
    history => random_writes_and_deaths_agree_with_the_maps_that_the_kernel_reports,
    lifetime => a_range_is_free_again_once_its_namespace_is_gone,
    lifetime => a_descriptor_a_mount_or_a_child_keeps_a_claim,
    lifetime => a_failed_write_claims_nothing,
    races => one_of_many_racing_writers_wins,
    races => writes_that_must_fail_never_make_a_valid_one_fail,
    races => a_buffer_that_another_thread_changes_is_judged_as_installed,
    shapes => every_kind_of_overlap_is_refused_and_neighbours_pass,
    shapes => uids_gids_and_project_ids_are_separate,
    shapes => the_owners_own_id_is_always_allowed_and_claims_nothing,
    shapes => a_child_may_map_its_parents_ids_and_siblings_may_not_share,
    shapes => the_top_of_the_id_space_is_like_the_rest,
    text => every_spelling_that_the_kernel_accepts_means_the_same,
    text => each_of_340_extents_counts,
    text => malformed_text_still_fails_with_einval,
    text => writev_is_judged_by_what_it_installs,
}
