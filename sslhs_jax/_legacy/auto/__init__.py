"""The schedules that `sj.Auto` and `reuse` had in format 2, without their learners."""
