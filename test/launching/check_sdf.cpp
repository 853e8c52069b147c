// Loads a world with libsdformat, and prints the errors, or else the robot's sensors as parsed.
#include <iostream>
#include <sdf/sdf.hh>

int main(int, char** arguments) {
  sdf::addURIPath("model://", arguments[2]);
  sdf::Root root;
  const sdf::Errors errors = root.Load(arguments[1]);
  for (const auto& error : errors) std::cout << error << "\n";
  if (!errors.empty()) return 1;
  const sdf::Link* body = root.WorldByIndex(0)->ModelByName("robot")->LinkByName("base_link");
  for (uint64_t index = 0; index < body->SensorCount(); ++index) {
    const sdf::Sensor* sensor = body->SensorByIndex(index);
    std::cout << sensor->TypeStr() << " " << sensor->Topic() << "\n";
  }
}
