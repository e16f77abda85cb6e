// Reports clicks on buttons. Gradio gives each of these scripts element, props, trigger and watch.
element.addEventListener("click", (event) => {
  const button = event.target.closest("button");
  if (!button) return;
  const box = button.getBoundingClientRect();
  const x = (event.clientX - box.left) / box.width;
  const y = (event.clientY - box.top) / box.height;
  trigger("select", { x, y, ...button.dataset });
});
