# A small task for lm-eval that needs no download. Run lm_eval from the repository's root.
task: capitals
dataset_path: json
dataset_kwargs:
  data_files: { test: tools/lm_eval/capitals.jsonl }
test_split: test
output_type: multiple_choice
doc_to_text: "Question: What is the capital of {{country}}?\nAnswer:"
doc_to_choice: cities
doc_to_target: answer
metric_list:
  - { metric: acc, aggregation: mean, higher_is_better: true }
