// A slider and a box for one number. What is half typed waits, and what is past an end becomes it.
const box = element.querySelector("[type=number]");
const range = element.querySelector("[type=range]");

function show() {
  range.value = Number(props.value);
  if (box.valueAsNumber !== Number(props.value)) box.value = Number(props.value);
}

element.addEventListener("input", ({ target: { valueAsNumber: number } }) => {
  if (Number.isNaN(number)) return;
  props.value = Math.min(Math.max(number, range.min), range.max);
  show();
  trigger("input");
});
box.addEventListener("blur", show);
watch("value", show);
show();
