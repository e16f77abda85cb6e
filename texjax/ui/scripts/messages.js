// An error is about what the user last did, so it goes when they have seen it and do anything else.
const ACTIONS = {
  input: "*",
  drop: "*",
  click: "button",
  mousedown: "[role=option]",
  pointerup: ".pad",
};
const error = () => element.querySelector(".error");

for (const [type, targets] of Object.entries(ACTIONS)) {
  const forget = ({ target }) => {
    if (target.closest(targets) && error()?.offsetParent) props.value = "";
  };
  document.addEventListener(type, forget, { capture: true });
}
watch("value", () => error()?.scrollIntoView({ block: "nearest" }));
